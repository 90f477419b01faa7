"""The parts of ``read``.

``sources`` turns whatever the user has into ``Table`` objects, by way of ``text``, ``workbook``
and ``arrays``. ``roles`` decides which column is what, ``points`` takes the numbers out, and
``observables`` keeps different quantities from being merged.
"""
