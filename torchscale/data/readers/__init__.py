"""The parts of ``read``, none of which imports torch. Start at ``layout``.

``sources`` and ``formats`` parse whatever the user has, once, into ``RawTable`` objects.
``reshaping`` gives them a row for each point, and ``implied_columns`` what paths and comments say.
``guess`` decides which column is what, and ``extract`` takes the numbers out as it was decided.
``joining`` makes one table of them, once ``experiments`` has found them alike, and ``sense``
refuses that table if a role has plainly gone to the wrong column.
"""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
