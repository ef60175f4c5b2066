//! Whom an `https` origin must prove to be.

use std::hash::{Hash, Hasher};

use s2n_tls::config::Config;
use s2n_tls::error::Error;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trust {
    /// In place of the URL's host.
    pub name: Option<String>,
    /// PEM certificates, in place of the system's.
    pub authorities: Option<Vec<u8>>,
}

impl Trust {
    /// It may read the system's certificates from the disk.
    pub fn config(&self) -> Result<Config, Error> {
        let mut config = Config::builder();
        config.with_system_certs(self.authorities.is_none())?.set_max_blinding_delay(0)?;
        self.authorities
            .iter()
            .try_for_each(|pem| config.trust_pem(&crate::pem::certificates(pem)).map(drop))?;
        config.build()
    }
}

/// Each request to an origin hashes this, and the certificates are long.
impl Hash for Trust {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
