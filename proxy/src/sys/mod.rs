//! The system calls that no library wraps. All of the proxy's `unsafe` code is here.
#![allow(unsafe_code)]

pub mod tcp;
