//! HTTP's rules for a shared cache (RFC 9111). Nothing here does I/O or reads a clock.

mod codings;
pub mod conditional;
mod credentials;
mod directives;
mod freshness;
mod lifetime;
pub mod range;
mod span;
mod vary;

pub use codings::Codings;
pub use credentials::{goes_with_body, is_credential};
pub use directives::Directives;
pub use freshness::{Freshness, Millis, Reuse, Timing, may_store};
pub use lifetime::{Basis, Lifetime};
pub use span::Span;
pub use vary::{Reading, Selector};
