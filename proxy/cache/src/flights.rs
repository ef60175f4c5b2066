//! The fetches under way, so that concurrent misses make one request.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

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

type Flight = watch::Receiver<Option<Landing>>;

#[derive(Default)]
pub struct Flights(Mutex<HashMap<Route, Flight>>);

pub enum Seat {
    Pilot(Pilot),
    Passenger(Passenger),
}

/// The right to fetch for a route. Others wait for it, and can join until it is dropped.
pub struct Pilot {
    landing: watch::Sender<Option<Landing>>,
    own: Passenger,
}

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
        let (landing, flight) = watch::channel(None);
        flights.insert(route.clone(), flight.clone());
        Seat::Pilot(Pilot { landing, own: Passenger { flights: self.clone(), route, flight } })
    }
}

impl Pilot {
    pub fn land(&self, landing: Landing) {
        self.landing.send_replace(Some(landing));
    }
}

impl Drop for Pilot {
    fn drop(&mut self) {
        self.own.close();
    }
}

impl Passenger {
    /// `None` if the pilot left with nothing.
    pub async fn landing(&mut self) -> Option<Landing> {
        self.flight.wait_for(Option::is_some).await.ok()?.clone()
    }

    /// Lets nobody else join this flight.
    pub fn close(&self) {
        let mut flights = self.flights.0.lock();
        if flights.get(&self.route).is_some_and(|flight| flight.same_channel(&self.flight)) {
            flights.remove(&self.route);
        }
    }
}
