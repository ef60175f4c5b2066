//! Whom an `https` origin must prove to be.

use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trust {
    /// In place of the URL's host.
    pub name: Option<String>,
    /// PEM certificates, in place of the system's.
    pub authorities: Option<Vec<u8>>,
}

/// Each request to an origin hashes this, and the certificates are long.
impl Hash for Trust {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
