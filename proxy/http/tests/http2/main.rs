//! The HTTP/2 server, driven by frames that are written here and by real clients.
//! A bare section number is of RFC 9113.

mod agreement;
mod closing;
mod compression;
mod floods;
mod flow;
mod framing;
mod h2_client;
mod moves;
mod nghttp2;
mod ordinary;
mod peer;
mod programs;
mod requests;
mod responses;
mod streams;
mod wire;
