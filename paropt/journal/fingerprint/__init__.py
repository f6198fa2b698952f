"""The fingerprint of an objective, by which a resume notices that the objective has changed.

A fingerprint has one digest for each *part*: a function, a variable, a data file and so on. The
parts are what a worker would be sent, as ``backends.payload`` finds them. ``journal.changes``
compares two fingerprints.

- ``parts`` builds the fingerprint, and ``names`` has the prefixes of the parts' names.
- ``digest`` takes the digest of one value.
- ``code`` describes a function's code, and finds the data that the code keeps for itself.
- ``earlier`` takes the digests as journals of formats 1 and 2 did.

Journals store the digests, so any change in how they are taken needs a new format of the journal.
"""
