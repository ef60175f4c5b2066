//! The flags that say how a site's cache keys its URLs. The simulator uses the node's own code for that.

use clap::Args;
use offramp_cache::Key;
use offramp_config::{CompiledSite, QueryString, Site};

#[derive(Args)]
pub struct Keying {
    /// What a query adds to the cache key, as in a site's config [default: a URL with one is not stored]
    #[arg(long, value_name = "keep|sort|ignore", value_parser = query)]
    query: Option<QueryString>,
    /// Parameters that the key leaves out. `*` stands for any text
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    ignore_params: Vec<String>,
}

fn query(text: &str) -> Result<QueryString, &'static str> {
    toml::Value::from(text).try_into().map_err(|_| "expected keep, sort or ignore")
}

impl Keying {
    pub fn stores_queries(&self) -> bool {
        self.query.is_some()
    }

    /// From a request's target to its part of the key.
    pub fn key(&self) -> impl Fn(&str) -> String + use<> {
        let query = self.query.unwrap_or(QueryString::Keep);
        let ignore_params = self.ignore_params.iter().map(|name| name.trim().into()).collect();
        let site = CompiledSite::new(Site { query, ignore_params, ..Site::default() }.into());
        move |target| {
            Key::new(&site, "", "", target.as_bytes()).url().trim_start_matches("://").into()
        }
    }
}
