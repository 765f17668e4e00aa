"""Every option, declared once with its type, default, check and help.

A group of options is a `TypedDict`. A function takes it as `**options: Unpack[Group]`, which shows the keywords to
editors and type checkers. Its signature and docstring, the command line's flags and the reference are made from the
same declarations. Nothing heavy is imported here, so that `dtomo --help` answers at once.
"""
