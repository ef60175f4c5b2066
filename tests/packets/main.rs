//! The eBPF programs, packet in and packet out, through `BPF_PROG_TEST_RUN`. These tests need root.
//! Each expected packet is built from scratch, so its checksums are independent of the programs'.
#![allow(clippy::unwrap_used)]

mod egress;
mod ingress;
mod packet;
mod rig;
mod steer;
