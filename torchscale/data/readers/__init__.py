"""This package does the work of ``read``, and imports no torch. Start reading at ``layout``.

The steps are these, in their order:

1. ``sources`` and ``formats`` parse whatever the user has, once, into ``RawTable`` objects.
2. ``reshaping`` gives each table a row for each point, and ``implied_columns`` adds a column for
   each parameter that its path or its comments state.
3. ``guess`` decides which column has which role, and ``extract`` takes the numbers out.
4. ``joining`` makes one table of them all, once ``experiments`` has found that they belong
   together.
5. ``sense`` refuses that table if a role has plainly gone to the wrong column.

If a step finds several possible readings, ``advice`` repeats the steps from the second on with
each of them.

Some words recur. A *role* is what a column means: L, T, h, A, dA, successes, trials, set or system.
A *set* is an observable. A *setting* is a parameter of the experiment, such as a field or a
decoder, whose values must not be mixed in one curve. *Raw* rows are single samples, which are still
to be averaged.
"""

from torchscale.old_paths import forward_old_paths

forward_old_paths(__name__)
