//! The entry's site, which each offer names. Its description crosses a link once, ahead of the first
//! offer that needs it.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use offramp_config::{CompiledSite, Description};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::protocol::ToTarget;

/// Both ends of a link forget all descriptions at this count, so they agree without a word.
const MAX_DESCRIBED: usize = 16_384;

/// Only the number goes on the wire.
#[derive(Clone, Serialize, Deserialize)]
pub struct NamedSite {
    #[serde(with = "postcard::fixint::le")]
    id: u64,
    #[serde(skip)]
    site: Option<Arc<CompiledSite>>,
}

impl NamedSite {
    pub fn of(site: &Arc<CompiledSite>) -> Self {
        Self { id: site.description().id, site: Some(site.clone()) }
    }

    /// `None` if its description could not be read.
    pub fn get(&self) -> Option<&Arc<CompiledSite>> {
        self.site.as_ref()
    }
}

/// The site that a message names, if it is an offer.
pub(crate) fn named_site(message: &mut ToTarget) -> Option<&mut NamedSite> {
    let ToTarget::Offer(_, _, offer) = message else { return None };
    Some(&mut offer.terms.routing.as_mut()?.site)
}

/// A site's fields may hold secrets.
impl fmt::Debug for NamedSite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NamedSite({:x})", self.id)
    }
}

/// The sites that have been described on one link. Only the target keeps them compiled.
#[derive(Default)]
pub(crate) struct Described(HashMap<u64, Option<Arc<CompiledSite>>>);

impl Described {
    /// At the entry: what must be sent before an offer that names this site.
    pub fn tell(&mut self, named: &NamedSite) -> Option<Bytes> {
        let site = named.get().filter(|_| !self.0.contains_key(&named.id))?;
        self.insert(named.id, None);
        Some(site.description().bytes.clone())
    }

    pub fn learn(&mut self, bytes: Bytes) {
        let description = Description::new(bytes);
        self.insert(description.id, description.compile().map(Arc::new));
    }

    pub fn resolve(&self, named: &mut NamedSite) {
        named.site = self.0.get(&named.id).cloned().flatten();
    }

    fn insert(&mut self, id: u64, site: Option<Arc<CompiledSite>>) {
        if self.0.len() == MAX_DESCRIBED {
            self.0.clear();
        }
        self.0.insert(id, site);
    }
}

/// The sites whose servers an agent checks for its borders. Each lasts as long as its link keeps it.
#[derive(Default)]
pub struct CheckedSites(Mutex<Vec<Weak<CompiledSite>>>);

impl CheckedSites {
    #[must_use]
    pub(crate) fn add(&self, descriptions: Vec<Bytes>) -> Vec<Arc<CompiledSite>> {
        let compile = |bytes: Bytes| Description::new(bytes).compile().map(Arc::new);
        let sites = Vec::from_iter(descriptions.into_iter().filter_map(compile));
        self.0.lock().extend(sites.iter().map(Arc::downgrade));
        sites
    }

    pub fn all(&self) -> Vec<Arc<CompiledSite>> {
        let mut sites = self.0.lock();
        sites.retain(|site| site.strong_count() > 0);
        sites.iter().filter_map(Weak::upgrade).collect()
    }
}

#[cfg(test)]
mod tests {
    use offramp_config::Site;

    use super::*;

    #[test]
    fn target_knows_each_site_that_is_named_also_after_both_have_forgotten() {
        let (mut entry, mut target) = (Described::default(), Described::default());
        let mut offer = |port: usize| {
            let url = format!("http://origin:{port}");
            let named =
                NamedSite::of(&CompiledSite::new(Site::of(url.parse().unwrap()).into()).into());
            let told = entry.tell(&named).map(|bytes| target.learn(bytes));
            let mut named = postcard::from_bytes(&postcard::to_stdvec(&named).unwrap()).unwrap();
            target.resolve(&mut named);
            assert_eq!(named.get().unwrap().origins[0].to_string(), url);
            told.is_some()
        };
        assert!((1..=MAX_DESCRIBED).all(&mut offer));
        assert_eq!([1, MAX_DESCRIBED + 1, 1, 1].map(offer), [false, true, true, false]);
    }
}
