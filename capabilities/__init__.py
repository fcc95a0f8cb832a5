"""Who may touch what: Willow's data model and Meadowcap. Pure."""
