//! `offramp init`.

use std::fs::{self, File};
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use clap::Args;
use offramp_config::OriginUrl;

use crate::print;

const TEMPLATE: &str = include_str!("node.toml");
const SECRETS: [&str; 3] = ["cluster.key", "admin.token", "read-only.token"];
const CLUSTER_PORT: u16 = 7070;

#[derive(Args)]
pub struct Init {
    /// Where the files go. None is written over
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// A border, its backbone address and its public one [default: one node on this host's loopback]
    #[arg(long = "border", value_name = "NAME,BACKBONE,PUBLIC")]
    borders: Vec<Member>,
    /// The origin's agent, and its backbone address
    #[arg(long, value_name = "NAME,BACKBONE", requires = "borders")]
    agent: Option<Member>,
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:3000")]
    origin: OriginUrl,
    /// For the disk cache and the config's history
    #[arg(long, value_name = "DIR", default_value = "state")]
    state_dir: String,
}

#[derive(Clone)]
struct Member {
    name: String,
    backbone: IpAddr,
    public: Option<SocketAddr>,
}

impl FromStr for Member {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "expected such as east,10.0.1.2,203.0.113.10 for a border, or dc,10.0.3.2 for the agent";
        let mut parts = text.split(',').map(str::trim);
        let name = parts.next().filter(|name| {
            !name.is_empty()
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        });
        let backbone = parts.next().and_then(|address| address.parse().ok());
        let public = parts.next().map(|address| {
            let with_port = |_| address.parse().map(|ip| SocketAddr::new(ip, 80));
            address.parse().or_else(with_port).map_err(|_| FORM)
        });
        let (name, backbone) = name.zip(backbone).filter(|_| parts.next().is_none()).ok_or(FORM)?;
        Ok(Self { name: name.into(), backbone, public: public.transpose()? })
    }
}

impl Init {
    pub fn execute(self) -> Result<()> {
        let is_public = |member: &Member| member.public.is_some();
        ensure!(self.borders.iter().all(is_public), "each --border needs its public address too");
        ensure!(!self.agent.iter().any(is_public), "an agent has no public address");
        let alone = Member {
            name: "offramp".into(),
            backbone: [127, 0, 0, 1].into(),
            public: Some(([127, 0, 0, 1], 8080).into()),
        };
        let alone = self.borders.is_empty().then_some(&alone);
        let members = Vec::from_iter(self.borders.iter().chain(&self.agent).chain(alone));
        for (index, Member { name, backbone, .. }) in members.iter().enumerate() {
            let differs = |other: &&Member| other.name != *name && other.backbone != *backbone;
            let is_new = members[..index].iter().all(differs);
            ensure!(is_new, "two nodes have the name or the backbone address of {name}");
        }
        let mut files: Vec<_> = members
            .iter()
            .map(|member| (format!("{}.toml", member.name), self.config(member, &members), 0o644))
            .collect();
        for name in SECRETS {
            let mut secret = [0; 32];
            getrandom::fill(&mut secret)?;
            let text = secret.map(|byte| format!("{byte:02x}")).concat() + "\n";
            files.push((name.into(), text, 0o600));
        }
        for path in files.iter().map(|(name, ..)| self.folder.join(name)) {
            ensure!(!path.exists(), "{} exists already, so nothing was written", path.display());
        }
        fs::create_dir_all(&self.folder)
            .with_context(|| format!("could not create {}", self.folder.display()))?;
        for (name, text, mode) in &files {
            let path = self.folder.join(name);
            let file = File::options().write(true).create_new(true).mode(*mode).open(&path);
            let written = file.and_then(|mut file| file.write_all(text.as_bytes()));
            written.with_context(|| format!("could not write {}", path.display()))?;
            print(format_args!("wrote {}", path.display()));
        }
        files[..members.len()].iter().try_for_each(|(name, ..)| {
            offramp_proxy::config::load(&self.folder.join(name)).map(drop)
        })?;
        print(
            "Give each node its own file and the three secrets. Then run `offramp check --config FILE` there.",
        );
        Ok(())
    }

    fn config(&self, own: &Member, members: &[&Member]) -> String {
        let cluster = |member: &Member| SocketAddr::new(member.backbone, CLUSTER_PORT);
        let peer = |peer: &&Member| {
            format!(
                "[[peer]]\nname = \"{}\"\naddress = \"{}\"\nhops = 1                     # backbone hops from here\n\n",
                peer.name,
                cluster(peer)
            )
        };
        // An agent is told each site by the borders.
        let site = own.public.map_or("", |_| include_str!("site.toml"));
        let listen = own.public.map(|public| format!("listen = [\"{public}\"]"));
        let peers = members.iter().filter(|other| other.name != own.name && own.public.is_some());
        let agent = self.agent.as_ref().map(|agent| format!("agent = \"{}\"\n", agent.name));
        let values = [
            ("site", site.into()),
            ("name", own.name.clone()),
            ("role", listen.unwrap_or("role = \"origin\"".into())),
            ("state_dir", toml::Value::from(self.state_dir.as_str()).to_string()),
            ("cluster", cluster(own).to_string()),
            ("peers", peers.map(peer).collect()),
            ("origin", self.origin.to_string()),
            ("agent", agent.unwrap_or_default()),
            ("mode", if members.len() > 1 { "origin" } else { "off" }.into()),
        ];
        values.into_iter().fold(TEMPLATE.to_owned(), |text, (name, value)| {
            text.replace(&format!("{{{name}}}"), &value)
        })
    }
}
