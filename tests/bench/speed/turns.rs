//! One row's traffic on some servers, in turns.

use std::time::Instant;

use crate::figures::{Figure, in_rounds};
use crate::rows::Row;
use crate::servers::Server;
use crate::stage::Stage;
use crate::{arguments, curl, h2load, handshakes, meter};

/// Turns are short, since a machine's speed drifts.
const SECONDS: f64 = 0.25;
const ROUNDS: usize = 5;
/// A turn has at least this many times the requests that are open at once.
const FEWEST_WAVES: usize = 5;
/// And it takes at least this much more CPU time than two openings of its connections.
const FEWEST_MICROS: f64 = 15_000.0;

/// In microseconds.
pub struct Cost {
    /// For each request.
    pub cpu: Figure,
    pub p99: Figure,
}

/// One cost for each server.
pub fn measure(stage: &Stage, row: &Row, servers: &[&Server]) -> Vec<Cost> {
    let mut contenders: Vec<Contender> =
        servers.iter().map(|server| Contender::new(stage, row, server)).collect();
    contenders.iter_mut().for_each(Contender::warm_up);
    let figures = in_rounds(ROUNDS, &contenders, Contender::take_turn);
    contenders.iter().for_each(Contender::check);
    figures.into_iter().map(|[cpu, p99]| Cost { cpu, p99 }).collect()
}

struct Contender<'a> {
    stage: &'a Stage,
    row: &'a Row,
    server: &'a Server,
    fields: Vec<String>,
    /// The requests of a turn.
    count: usize,
    /// The CPU time of a turn that has only one request on each connection.
    opening: f64,
}

/// What a number of requests took.
struct Run {
    seconds: f64,
    cpu: f64,
    times: Vec<f64>,
}

impl<'a> Contender<'a> {
    fn new(stage: &'a Stage, row: &'a Row, server: &'a Server) -> Self {
        let fields = curl::prime(stage, server, row);
        Self { stage, row, server, fields, count: 0, opening: 0.0 }
    }

    fn check(&self) {
        curl::check(self.stage, self.server, self.row, &self.fields);
    }

    /// Also finds how many requests fill a turn. A count, unlike a duration, leaves none half done.
    fn warm_up(&mut self) {
        self.check();
        let seconds = arguments::given().seconds.unwrap_or(SECONDS);
        let wave = self.row.connections() * self.row.streams();
        let mut count = FEWEST_WAVES * wave;
        let mut trial = self.run(count);
        let opening = self.run(self.row.connections());
        while trial.cpu < 2.0 * opening.cpu + FEWEST_MICROS {
            count *= 3;
            trial = self.run(count);
        }
        // A slow client stretches the trial, but so does any other program on the machine.
        let busy = (trial.cpu - opening.cpu) / 1e6;
        let took = (trial.seconds - opening.seconds).clamp(busy, 3.0 * busy);
        self.count = count.max((count as f64 * seconds / took) as usize).next_multiple_of(wave);
        self.opening = opening.cpu;
    }

    /// Neither figure includes the opening and closing of the connections that carry the load.
    fn take_turn(&self) -> [f64; 2] {
        let mut run = self.run(self.count);
        let cpu = (run.cpu - self.opening) / (self.count - self.row.connections()) as f64;
        assert!(cpu > 0.0 && !run.times.is_empty(), "{}: a turn was all opening", self.name());
        run.times.sort_by(f64::total_cmp);
        [cpu, run.times[(run.times.len() * 99).div_ceil(100) - 1]]
    }

    fn run(&self, count: usize) -> Run {
        let Self { stage, row, server, .. } = *self;
        let (asked, run) = stage.origin_requests(|| {
            let clock = meter::Clock::start(server.processes());
            let started = Instant::now();
            let times = match row.is_handshake() {
                true => handshakes::run(stage, server, row, count),
                false => h2load::run(stage, server, row, &self.fields, count),
            };
            Run { seconds: started.elapsed().as_secs_f64(), cpu: clock.once_quiet(), times }
        });
        let meant = if row.is_relay() { count } else { 0 };
        assert_eq!(asked, meant, "{}: the origin's share of {count} requests", self.name());
        server.log.expect(count);
        server.log.consume();
        run
    }

    fn name(&self) -> String {
        format!("{}, {}", self.server.kind.name(), self.row.label)
    }
}
