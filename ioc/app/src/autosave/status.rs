//! How saving and restoring are going, and the PVs that show it under autosave's names.

use rtioc_db::{Builder, Database, PutData};
use rtioc_syntax::Diagnostic;
use rtioc_syntax::macros::Macros;

use super::{Settings, store};

/// The sets that have PVs of their own.
const SETS: usize = 8;
const STATES: &str = r#"field(ZRST, "No Status") field(ONST, Failure) field(TWST, Warning) field(THST, "Seq Fail")
    field(FRST, Ok) field(ONSV, MAJOR) field(TWSV, MINOR) field(THSV, MAJOR)"#;

/// Numbered as the PVs' states are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    #[default]
    Unknown,
    Failure,
    Warning,
    SequenceFailure,
    Ok,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub health: Health,
    pub words: String,
}

/// What the PVs and `save_restoreShow` tell of one set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub name: String,
    /// The bits of autosave's methods.
    pub methods: u8,
    pub status: Status,
    pub saved_at: Option<String>,
}

impl Status {
    /// Takes on the news if it is the worst so far.
    pub fn worsen(&mut self, health: Health, words: &str) {
        if health != Health::Unknown && (self.health == Health::Unknown || health < self.health) {
            *self = Self { health, words: if health == Health::Ok { "Ok" } else { words }.to_owned() };
        }
    }
}

/// Adds the records, unless the site has loaded its own.
pub fn load(builder: &mut Builder, settings: &Settings) -> Result<(), Vec<Diagnostic>> {
    let Some(prefix) = prefix(settings).filter(|prefix| builder.record(&format!("{prefix}SR_status")).is_none()) else {
        return Ok(());
    };
    let mut text = String::new();
    let mut add = |kind, name: &str, fields| text += &format!("record({kind}, \"{prefix}SR_{name}\") {{ {fields} }}\n");
    add("bo", "heartbeat", "");
    add("bo", "disable", "field(ZNAM, Enable) field(ONAM, Disable) field(VAL, 0)");
    add("longout", "disableMaxSecs", "field(VAL, 0)");
    ["status", "rebootStatus"].into_iter().for_each(|name| add("mbbo", name, STATES));
    ["statusStr", "recentlyStr", "rebootStatusStr", "rebootTime"]
        .into_iter()
        .for_each(|name| add("stringout", name, ""));
    for set in 0..SETS {
        add("mbbo", &format!("{set}_Status"), STATES);
        add("longout", &format!("{set}_State"), "");
        ["Name", "StatusStr", "Time"].into_iter().for_each(|name| add("stringout", &format!("{set}_{name}"), ""));
    }
    builder.load_text("autosave's status PVs", &text, &Macros::default())
}

/// It comes before the IOC runs, so it processes nothing; [`Panel::new`] does that.
pub fn show_boot(db: &'static Database, settings: &Settings, boot: &Status) {
    let Some(prefix) = prefix(settings) else { return };
    for (name, text) in [
        ("rebootStatus", (boot.health as u8).to_string()),
        ("rebootStatusStr", boot.words.clone()),
        ("rebootTime", store::time_stamp()),
    ] {
        let _of_the_sites_choosing =
            db.channel(&format!("{prefix}SR_{name}")).map(|pv| db.restore(pv, &PutData::Text(text.into())));
    }
}

/// The status PVs of a running IOC. Those that are missing, or that refuse a put, are the site's choice.
pub struct Panel {
    db: &'static Database,
    prefix: Option<String>,
    shown: Option<Vec<Summary>>,
    heartbeat: bool,
}

impl Panel {
    pub fn new(db: &'static Database, settings: &Settings) -> Self {
        let panel = Self { db, prefix: prefix(settings).map(str::to_owned), shown: None, heartbeat: false };
        ["rebootStatus", "rebootStatusStr", "rebootTime"]
            .into_iter()
            .for_each(|name| panel.put(&format!("{name}.PROC"), 1));
        panel
    }

    pub fn show(&mut self, sets: Vec<Summary>) {
        self.heartbeat ^= true;
        self.put("heartbeat", u8::from(self.heartbeat));
        let shown = self.shown.replace(sets.clone()).unwrap_or_default();
        if shown == sets {
            return;
        }
        let mut worst = Status::default();
        sets.iter().for_each(|set| worst.worsen(set.status.health, &set.status.words));
        self.put("status", worst.health as u8);
        self.put("statusStr", worst.words);
        for index in (0..SETS).filter(|&index| shown.get(index) != sets.get(index)) {
            let Summary { name, methods, status, saved_at } = sets.get(index).cloned().unwrap_or_default();
            saved_at.as_ref().inspect(|_| self.put("recentlyStr", format!("Wrote {name}")));
            self.put(&format!("{index}_Name"), name);
            self.put(&format!("{index}_State"), methods);
            self.put(&format!("{index}_Status"), status.health as u8);
            self.put(&format!("{index}_StatusStr"), status.words);
            self.put(&format!("{index}_Time"), saved_at.unwrap_or_default());
        }
    }

    /// Whether an operator has stopped the saving, and for how many seconds at most; 0 is for good.
    pub fn pause(&self) -> Option<f64> {
        let number = |name| self.db.channel(&format!("{}SR_{name}", self.prefix.as_ref()?))?.peek::<f64>();
        (number("disable")? != 0.0).then(|| number("disableMaxSecs").unwrap_or_default())
    }

    pub fn end_pause(&self) {
        self.put("disable", 0);
    }

    fn put(&self, name: &str, value: impl ToString) {
        let channel = self.prefix.as_ref().and_then(|prefix| self.db.channel(&format!("{prefix}SR_{name}")));
        let _ = channel.map(|channel| self.db.put(channel, &PutData::Text(value.to_string().into())));
    }
}

fn prefix(settings: &Settings) -> Option<&str> {
    settings.status_prefix.as_deref().filter(|_| settings.uses_status_pvs)
}
