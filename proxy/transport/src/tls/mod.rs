//! TLS with s2n-tls: `certificates` to serve, the `session` of one client, and `origin` connections.

mod certificates;
pub mod origin;
mod session;

pub use certificates::{Certificates, first_name, for_admin, inspect};
pub use session::{Session, State};
