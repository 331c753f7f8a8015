"""The stages that watch the data and the answers, and warn."""
