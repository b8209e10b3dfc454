//! The ec2 provider.
