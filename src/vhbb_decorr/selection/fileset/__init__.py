"""What a user's fileset says, and what its files hold."""
