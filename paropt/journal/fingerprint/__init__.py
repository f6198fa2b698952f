"""Digests of an objective's parts, by which a resume notices that it has changed.

What is compared is what a worker would be sent: ``parts`` follows the payload's slots, and takes
values apart by its reducers. The other files only take away what cannot matter: in ``code``, in
``values``, and in the objective's ``own_state``. ``surroundings`` adds the files that it names.

Digests are stored, so a change in how they are taken needs a new version of the journal.
``earlier`` takes them as the earlier versions did.
"""
