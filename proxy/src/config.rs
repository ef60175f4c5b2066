//! Reads a node's config. Beyond the schema, it has the Redis and TLS libraries judge their own values.

use std::fs;
use std::path::Path;

use offramp_cluster::location::Directory;
use offramp_config::{Config, Problem, Trust};
use offramp_transport::tls;

pub fn load(file: &Path) -> Result<Config, Problem> {
    checked(Config::load(file)?)
}

/// For a config that has just been parsed.
pub(crate) fn checked(config: Config) -> Result<Config, Problem> {
    if let Some(cluster) = &config.cluster
        && cluster.directory.is_some()
        && Directory::new(cluster).is_none()
    {
        let cause = "`directory` is not a URL such as \"redis://10.0.3.2:6379\"";
        return Err(config.blame("cluster.directory", Problem::new(cause)));
    }
    let check = |key: &str, file: Option<&Path>| {
        file.map_or(Ok(()), check_authorities).map_err(|problem| config.blame(key, problem))
    };
    for (number, site) in config.sites.iter().enumerate() {
        check(&format!("site.{number}.origin_ca_file"), site.origin_ca_file.as_deref())?;
        for (index, route) in site.routes.iter().enumerate() {
            let key = format!("site.{number}.route.{index}.origin_ca_file");
            check(&key, route.origin_ca_file.as_deref())?;
        }
    }
    check("acme.ca_file", config.acme.ca_file.as_deref())?;
    Ok(config)
}

fn check_authorities(file: &Path) -> Result<(), Problem> {
    let trust = Trust { name: None, authorities: Some(fs::read(file).unwrap_or_default()) };
    let cause = format!("could not read {}: it holds no certificate in PEM form", file.display());
    tls::origin::config(&trust).map(drop).map_err(|_| Problem::new(cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: &str = "[node]\nname = 'east'\nlisten = '127.0.0.1:80'\n\
                         [[site]]\norigin = 'https://origin.example'\n";

    fn refusal(rest: &str) -> String {
        let folder = tempfile::tempdir().unwrap();
        let not_der = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
        let files = [("cluster.key", &*"k".repeat(32)), ("empty.pem", ""), ("bad.pem", not_der)];
        for (name, content) in files {
            fs::write(folder.path().join(name), content).unwrap();
        }
        let file = folder.path().join("east.toml");
        fs::write(&file, format!("{START}{rest}")).unwrap();
        load(&file).unwrap_err().cause
    }

    #[test]
    fn directory_that_redis_refuses_is_blamed_by_its_line() {
        for url in ["10.0.3.2:6379", "http://10.0.3.2", "redis://10.0.3.2/first"] {
            let cause = refusal(&format!("[cluster]\ndirectory = '{url}'\n"));
            assert!(cause.contains("east.toml, line 7: `directory` is not a URL"), "{cause}");
        }
    }

    #[test]
    fn authorities_that_tls_refuses_are_blamed_by_their_line() {
        let places = [
            ("origin_ca_file", 6),
            ("[[site.route]]\norigin = 'https://other.example'\norigin_ca_file", 8),
            ("[acme]\nca_file", 7),
        ];
        for (key, line) in places {
            for file in ["empty.pem", "bad.pem"] {
                let cause = refusal(&format!("{key} = '{file}'\n"));
                assert!(cause.contains(&format!("east.toml, line {line}: ")), "{cause}");
                assert!(cause.ends_with("it holds no certificate in PEM form"), "{cause}");
            }
        }
    }
}
