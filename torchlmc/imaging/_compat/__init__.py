"""All that serves only the files and names of earlier releases. None of its rules may change."""

from ._chains import MigratingCheckpoint
from ._folders import preparation_for
from ._members import restore_renamed_members
from ._names import register_moved_modules
from ._verdicts import judged_as_released
