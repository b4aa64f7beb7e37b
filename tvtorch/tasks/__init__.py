"""What each command does, on arrays. The functions of `tvtorch` and the command line both run these.

`options` says what is asked, and `models` turns that into a model. A `Task` restores one page with it. `pictures` runs
a task over all pages of a picture in memory, and `streaming` over a store, a block at a time. Nothing here prints a
note: it is returned in a `Summary`, in the words of the Python keywords.
"""
