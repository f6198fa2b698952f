"""Finishes the work at the best point, and confirms that no step nearby improves on it."""
