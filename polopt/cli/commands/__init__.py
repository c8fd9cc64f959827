"""One file a command. Each imports heavy libraries only as it runs, so that help is quick."""
