//! TLS with s2n-tls: `certificates` to serve, the `session` of one client, and `origin` connections.

mod certificates;
mod choice;
mod identity;
pub mod issued;
mod ledger;
pub mod origin;
pub mod secret_file;
mod session;
mod tickets;

pub use certificates::{Certificates, for_admin, inspect};
pub use identity::{expiry, first_name, issuer_key_and_serial};
pub use ledger::{Ledger, Newest, Record, Told};
pub use session::{Session, State};
pub use tickets::TicketKeys;
