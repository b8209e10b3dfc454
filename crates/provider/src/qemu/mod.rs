//! The qemu provider.
