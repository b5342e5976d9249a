"""Keep each call of the user's code on disk, for a later run to replay.

`file.py` has the lines of JSON, and `replay.py` finds the record that answers a call. Nothing can
show in advance that the function is still the one that was recorded, so `repeats.py` calls it.
`best.py` has the point to go on from, where the run takes another path than the recorded one.
"""
