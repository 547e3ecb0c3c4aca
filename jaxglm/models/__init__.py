"""The fitting functions, each with the `Method` that it estimates by."""
