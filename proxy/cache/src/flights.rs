//! The fetches under way, so that concurrent misses make one request.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::Key;
use super::rules::Selector;
use super::stored::Stored;
use offramp_transport::OriginError;

/// A URL, the variant of it if that is known, and the depth of the query.
pub type Route = (Key, Selector, usize);

#[derive(Clone)]
pub enum Landing {
    /// The response is for anyone whom it suits. Its body may still be arriving.
    Shared(Arc<Stored>),
    /// The response was for its own client only.
    Private,
    /// The origin answered with an error of its own.
    ServerError,
    Failed(OriginError),
}

/// How long a fetch may go unanswered before one of those who wait makes a second. The next such wait is
/// twice as long. So a hung request holds nobody up for long, and a slow one is seldom repeated.
const FIRST_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
struct Flight {
    landing: watch::Receiver<Option<Landing>>,
    attempts: Weak<Attempts>,
}

/// What the requests that fetch for one flight share. The flight ends with the last of them.
struct Attempts {
    landing: watch::Sender<Option<Landing>>,
    /// When the next may start, and how long the wait for that is.
    next: Mutex<(Instant, Duration)>,
    own: Passenger,
}

#[derive(Default)]
pub struct Flights(Mutex<HashMap<Route, Flight>>);

pub enum Seat {
    Pilot(Pilot),
    Passenger(Passenger),
}

/// The right to fetch for a route. Others wait for it, and can join until it is dropped.
pub struct Pilot(Arc<Attempts>);

pub struct Passenger {
    flights: Arc<Flights>,
    route: Route,
    flight: Flight,
}

impl Flights {
    pub fn has(&self, route: &Route) -> bool {
        self.0.lock().contains_key(route)
    }

    pub fn board(self: &Arc<Self>, route: Route) -> Seat {
        let mut flights = self.0.lock();
        if let Some(flight) = flights.get(&route).cloned() {
            return Seat::Passenger(Passenger { flights: self.clone(), route, flight });
        }
        let (sender, landing) = watch::channel(None);
        Seat::Pilot(Pilot(Arc::new_cyclic(|attempts| {
            let flight = Flight { landing, attempts: attempts.clone() };
            flights.insert(route.clone(), flight.clone());
            Attempts {
                landing: sender,
                next: Mutex::new((Instant::now() + FIRST_WAIT, FIRST_WAIT)),
                own: Passenger { flights: self.clone(), route, flight },
            }
        })))
    }
}

impl Pilot {
    pub fn land(&self, landing: Landing) {
        self.0.landing.send_replace(Some(landing));
    }
}

impl Drop for Pilot {
    fn drop(&mut self) {
        // Another attempt may hang on, and must not keep an old answer in the way.
        if self.0.own.has_landed() {
            self.0.own.close();
        }
    }
}

impl Drop for Attempts {
    fn drop(&mut self) {
        self.own.close();
    }
}

impl Passenger {
    /// `None` if every pilot left with nothing.
    pub async fn landing(&mut self) -> Option<Landing> {
        self.flight.landing.wait_for(Option::is_some).await.ok()?.clone()
    }

    pub fn has_landed(&self) -> bool {
        self.flight.landing.borrow().is_some()
    }

    /// When a further request is due. `None` if the flight has ended.
    pub fn next_attempt(&self) -> Option<Instant> {
        Some(self.flight.attempts.upgrade()?.next.lock().0)
    }

    /// The right to make that request, for the first who asks once it is due.
    pub fn attempt(&self) -> Option<Pilot> {
        let (attempts, now) = (self.flight.attempts.upgrade()?, Instant::now());
        let mut next = attempts.next.lock();
        let (due, wait) = *next;
        (due <= now).then(|| *next = (now + 2 * wait, 2 * wait))?;
        drop(next);
        Some(Pilot(attempts))
    }

    /// Lets nobody else join this flight.
    pub fn close(&self) {
        let mut flights = self.flights.0.lock();
        if flights.get(&self.route).is_some_and(|it| it.attempts.ptr_eq(&self.flight.attempts)) {
            flights.remove(&self.route);
        }
    }
}
