"""Every older format. Nothing outside this package knows of them.

Stores 1 and 2 had the learned model, the journal and the chronicle in files of their own, which
`files.py` takes in. Their checkpoints need the model in use, so `checkpoints.py` reads each when
its pack resumes.
"""

from gateway.store.migrations.files import claim, older_files, put_away, take_in

__all__ = ["claim", "older_files", "put_away", "take_in"]
