"""Searches along single variables: for separable functions, integers and plateaus."""
