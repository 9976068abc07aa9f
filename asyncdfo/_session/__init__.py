"""One sitting of a run: setting up, replaying what is recorded, and taking down."""
