"""All that exists only for old formats and old names."""
