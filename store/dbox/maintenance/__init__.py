"""Free space, and move stored mail about, while deliveries and readers go on.

Unless a module says otherwise, the caller has the maintenance lock, so no other process moves or
removes a record meanwhile. Damage is reported and left for `recovery` to repair. Every job may be
cut off anywhere, and is finished by running it again. Start at purge.py, and then rewrite.py.

| Module           | Job                                                              |
|------------------|------------------------------------------------------------------|
| purge            | Free the space of expunged messages                              |
| compact          | Merge m.* files, and compress them with a dictionary             |
| altmove_convert  | Move messages to the other tier, or between mdbox and sdbox      |
| move_attachments | Move attachments between the disk and S3                         |
| rewrite          | Copy records out of files and discard those, for the four above  |
| rewrite_plan     | Choose the files for a rewrite                                   |
| rewrite_copy     | Write the copies for a rewrite                                   |
| release          | Remove what a transaction has discarded, and count what is freed |
| orphan_records   | Find and quarantine records that no index names                  |
| orphan_links     | The sweep: collect attachment links that no record names         |
| copied_homes     | Find copies of homes, whose attachments must stay                |
| rename_account   | Give an account another name                                     |
| upgrade          | Upgrade a store of format version 1                              |
| stats            | Measure a store. It changes nothing.                             |
"""
