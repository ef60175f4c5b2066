//! Anycast by BGP: BIRD on each border, from the package's example, and on the Internet.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::plan::{INTERNET, PUBLIC_INTERFACE, clients_interface};
use crate::{Dual, Lab, installed, wiring};

const EXAMPLE: &str = include_str!("../../packaging/bird.conf");
/// What the example has for its upstream and its log, and the lab replaces.
const PLACEHOLDERS: [&str; 3] = ["192.0.2.1;", "2001:db8::1;", "log syslog all;"];

impl Lab {
    /// From now on, the Internet knows the anycast address only from the borders that announce it.
    /// A client goes to its own border if that does. Each daemon is called `bird.HOST`.
    pub fn start_bird(&mut self, binary: &Path) -> Result<()> {
        let program = installed("bird", "bird2")?;
        self.change_plan(|plan| plan.announce_anycast())?;
        let plan = self.plan().clone();
        let mut upstream =
            String::from("router id 192.0.2.1;\nlog stderr all;\nprotocol device {}\n");
        for version in [4, 6] {
            writeln!(upstream, "protocol kernel {{ ipv{version} {{ export all; }}; }}")?;
        }
        for (index, border) in plan.borders.iter().enumerate() {
            let name = &border.name;
            let uplink = plan.uplinks(name).next().context("a border has an uplink")?;
            let [far, near] = uplink.ends.each_ref().map(|end| end.address);
            let interface = clients_interface(index);
            let table = self.namespace(INTERNET)?.run(|| wiring::table_for(&interface))??;
            wiring::complete(&plan, name, &self.namespace(name)?)?;
            for ((version, anycast), neighbour) in
                [4, 6].into_iter().zip(Dual::ANYCAST.both()).zip(near.both())
            {
                let len = if version == 4 { 32 } else { 128 };
                self.ip(name, format!("address del {anycast}/{len} dev {PUBLIC_INTERFACE}"))?;
                self.ip(INTERNET, format!("route del {anycast} table {table}"))?;
                let own = format!("from{index}v{version}");
                writeln!(
                    upstream,
                    "ipv{version} table {own};
protocol bgp {{ local as 64496; neighbor {neighbour} as 64500; connect delay time 1; ipv{version} {{ table {own}; import all; export none; }}; }}
protocol kernel {{ kernel table {table}; ipv{version} {{ table {own}; export all; }}; }}
protocol pipe {{ table {own}; peer table master{version}; import none; export all; }}"
                )?;
            }
            let own = [
                format!("{};", far.v4),
                format!("{};", far.v6),
                format!("log stderr all;\nrouter id {};", border.backbone.v4),
            ];
            let config = PLACEHOLDERS
                .iter()
                .zip(own)
                .fold(EXAMPLE.to_owned(), |config, (old, new)| config.replace(old, &new));
            self.start_daemon(&program, name, &config)?;
            let Dual { v4, v6 } = Dual::ANYCAST;
            self.change_setting(name, &format!("announce.addresses=['{v4}', '{v6}']"))?;
            self.change_setting(name, "on_net.table=100")?;
            self.take_over(binary, name)?;
        }
        self.start_daemon(&program, INTERNET, &upstream)?;
        // One for each border's clients, and one for the rest.
        let has_all = |family: &str| {
            let routes = self.ip(INTERNET, format!("{family} route show table all proto bird"));
            routes.is_ok_and(|routes| routes.lines().count() > plan.borders.len())
        };
        self.wait_for("bird.internet", || has_all("-4") && has_all("-6"))?;
        plan.nodes().try_for_each(|node| self.wait_until_linked(node))
    }

    fn start_daemon(&mut self, program: &Path, host: &str, config: &str) -> Result<()> {
        let name = format!("bird.{host}");
        let [file, socket] = ["conf", "ctl"].map(|ending| format!("{name}.{ending}"));
        fs::write(self.folder().join(&file), config)?;
        let mut command = Command::new(program);
        command.current_dir(self.folder()).args(["-f", "-c", &file, "-s", &socket]);
        self.start(&name, host, &mut command)
    }
}
