"""This package averages over disorder samples, with errors from a jackknife over the samples.

``recognition`` decides whether rows belong to samples, ``labelled_rows`` reads them, and
``averaging`` makes the table. Start reading at ``averaging``.
"""
