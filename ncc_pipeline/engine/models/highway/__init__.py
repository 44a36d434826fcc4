"""One-way motion along x, in lanes. Its kernels work in feet."""
