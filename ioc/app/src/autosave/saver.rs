//! The thread that saves each set when it is due.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rtioc_db::{Database, Events, Listener, TapId};
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::thread::{self, Class, Spec};

use super::Autosave;
use super::sets::{Method, Set};
use super::status::Panel;

const TICK: Duration = Duration::from_millis(50);
const PANEL_PERIOD: Duration = Duration::from_secs(1);

pub fn start(autosave: &'static Autosave, db: &'static Database) -> io::Result<()> {
    let listener = Listener::new(db, Arc::new(PollDoorbell::new()?), 1024);
    let saver = Saver { autosave, listener, schedules: Vec::new() };
    thread::spawn(Spec { name: "save_restore".to_owned(), class: Class::Housekeeping }, move || saver.run(db)).map(drop)
}

struct Saver {
    autosave: &'static Autosave,
    listener: Listener,
    schedules: Vec<Schedule>,
}

/// When one method of a set is next due.
struct Schedule {
    set: Arc<Set>,
    method: Method,
    trigger: Option<TapId>,
    due: Option<Instant>,
}

impl Saver {
    fn run(mut self, db: &'static Database) {
        let mut panel = Panel::new(db, &self.autosave.settings().clone());
        let (mut shown_at, mut paused_at) = (None::<Instant>, None::<Instant>);
        loop {
            self.follow_sets();
            let schedules = &mut self.schedules;
            self.listener.drain(|tap, event| {
                let is_due =
                    |schedule: &&mut Schedule| schedule.trigger == Some(tap) && event.events.contains(Events::VALUE);
                schedules.iter_mut().filter(is_due).for_each(|schedule| schedule.due = Some(Instant::now()));
            });
            match panel.pause() {
                None => {
                    paused_at = None;
                    self.save_what_is_due();
                }
                Some(most)
                    if most > 0.0 && paused_at.get_or_insert_with(Instant::now).elapsed().as_secs_f64() > most =>
                {
                    panel.end_pause()
                }
                Some(_) => {}
            }
            if shown_at.is_none_or(|moment| moment.elapsed() >= PANEL_PERIOD) {
                panel.show(self.autosave.sets().iter().map(|set| set.summary()).collect());
                shown_at = Some(Instant::now());
            }
            std::thread::sleep(TICK);
        }
    }

    fn follow_sets(&mut self) {
        let sets = self.autosave.sets();
        let is_gone = |schedule: &mut Schedule| !sets.iter().any(|set| Arc::ptr_eq(set, &schedule.set));
        self.schedules
            .extract_if(.., is_gone)
            .filter_map(|schedule| schedule.trigger)
            .for_each(|tap| self.listener.unsubscribe(tap));
        for set in sets {
            if !self.schedules.iter().any(|schedule| Arc::ptr_eq(&set, &schedule.set)) {
                for &method in &set.methods {
                    let trigger = if let Method::Triggered(channel) = method {
                        Some(self.listener.subscribe(channel))
                    } else {
                        None
                    };
                    let due = method.period().map(|period| Instant::now() + period);
                    self.schedules.push(Schedule { set: Arc::clone(&set), method, trigger, due });
                }
            }
        }
    }

    fn save_what_is_due(&mut self) {
        for schedule in
            self.schedules.iter_mut().filter(|schedule| schedule.due.is_some_and(|due| due <= Instant::now()))
        {
            let outcome = self.autosave.save(&schedule.set, !matches!(schedule.method, Method::Monitored(_)));
            let retry = outcome.is_err().then(|| self.autosave.settings().retry_period);
            schedule.due = schedule.method.period().into_iter().chain(retry).min().map(|pause| Instant::now() + pause);
        }
    }
}
