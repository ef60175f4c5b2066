//! The main table: a browser's traffic on loopback, in CPU time for each request.

use crate::comparison::Comparison;
use crate::rows::{ROWS, Row};
use crate::servers::{Kind, Server, Setup};
use crate::stage::Stage;
use crate::support::lab::options;
use crate::{arguments, turns};

const TITLE: &str = "A browser's traffic";

pub fn run(rows: &[Row]) {
    let kinds = &arguments::given().kinds;
    let mut stage = Stage::new(&options(&[]), rows.iter().map(|row| row.path.into()), "1");
    let servers: Vec<Server> =
        kinds.iter().map(|kind| stage.start(*kind, Setup::LOOPBACK)).collect();
    // A node with a peer has more to decide on a miss.
    let linked = (kinds.contains(&Kind::Offramp) && rows.iter().any(Row::is_relay))
        .then(|| stage.start_linked(Setup::LOOPBACK));

    let mut comparison = Comparison::start(TITLE, kinds);
    for row in rows {
        let suited = servers.iter().filter(|server| row.suits(server.kind));
        let contenders: Vec<&Server> = suited
            .map(|server| match &linked {
                Some(linked) if server.kind == Kind::Offramp && row.is_relay() => linked,
                _ => server,
            })
            .collect();
        comparison.add(row.label, row.word, &contenders, &turns::measure(&stage, row, &contenders));
    }
    servers.iter().chain(&linked).for_each(Server::assert_fair);
    // A selection would overwrite the whole table's plot.
    if rows.len() == ROWS.len() && *kinds == Kind::ALL {
        comparison.draw("traffic", TITLE);
    }
}
