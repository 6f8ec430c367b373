"""A tape that runs backwards too, and so gives a log density's gradient with nothing compiled.

A `Ledger` records operations on registers, `linear` shortens their sum, `layout` turns what is left
into instructions, and `machine` runs those.
"""
