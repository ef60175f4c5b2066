//! Hits on sliced objects, beside nginx with its slice module.

use crate::comparison::Comparison;
use crate::rows::SLICED;
use crate::servers::{Kind, Setup};
use crate::stage::Stage;
use crate::support::lab::options;
use crate::support::viewers::NGINX_SLICES;
use crate::turns;

pub fn run() {
    let mut stage = Stage::new(&options(&[]), SLICED.map(|row| row.path.into()), "1");
    let config = format!("{}\n{NGINX_SLICES}", include_str!("configs/proxy.conf"));
    let servers = [
        stage.start(Kind::Offramp, Setup::LOOPBACK),
        stage.start_with(Kind::Nginx, Setup::LOOPBACK, &config),
    ];
    let contenders = Vec::from_iter(&servers);
    let mut comparison =
        Comparison::start("Hits on slices of 1 MiB", &[Kind::Offramp, Kind::Nginx]);
    for row in &SLICED {
        comparison.add(row.label, row.word, &contenders, &turns::measure(&stage, row, &contenders));
    }
    servers.iter().for_each(|server| server.assert_fair());
}
