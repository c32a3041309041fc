//! Where the access rules come from, and the refusal to run without rules that were asked for.

use std::collections::BTreeMap;

use rtioc_rt::poison::lock;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::{Diagnostic, Source, acf, suggest};

use super::Ioc;

pub const SET_FILE: &str = "asSetFilename";
pub const SET_MACROS: &str = "asSetSubstitutions";

#[derive(Default)]
pub struct AccessSettings {
    file: Option<String>,
    macros: String,
    /// Where each of the two commands failed, unless it has succeeded since.
    failures: BTreeMap<&'static str, String>,
    is_in_force: bool,
}

impl AccessSettings {
    pub fn set_file(&mut self, file: &str) {
        self.file = Some(file.to_owned());
        self.failures.remove(SET_FILE);
    }

    pub fn set_macros(&mut self, macros: &str) {
        macros.clone_into(&mut self.macros);
        self.failures.remove(SET_MACROS);
    }

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    pub fn is_in_force(&self) -> bool {
        self.is_in_force
    }

    /// Takes note of text that did not run, if any word of it is one of the two commands or a slip for one.
    pub fn note_failure(&mut self, text: &str, place: &str) {
        for word in text.split(|c: char| !c.is_ascii_alphanumeric()) {
            let is_shortened = word.to_lowercase().starts_with("assetfile");
            if let Some(command) = suggest::nearest(word, [SET_FILE, SET_MACROS]).or(is_shortened.then_some(SET_FILE)) {
                self.failures.entry(command).or_insert_with(|| place.to_owned());
            }
        }
    }
}

impl Ioc {
    pub(crate) fn access_settings(&self) -> std::sync::MutexGuard<'_, AccessSettings> {
        lock(&self.access)
    }

    /// Reads the access security file, if one is named, and once there is a database puts it in force.
    /// Returns warnings, or every error.
    pub(crate) fn load_access_rules(&self) -> Result<Vec<Diagnostic>, Vec<Diagnostic>> {
        let settings = self.access_settings();
        let (Some(file), macros) = (settings.file.clone(), Macros::parse(&settings.macros)) else {
            return Ok(Vec::new());
        };
        drop(settings);
        let mut rules = acf::parse(&Source::read(&file).map_err(|error| vec![error])?, &macros)?;
        let mut warnings = std::mem::take(&mut rules.warnings);
        let Ok(db) = self.database() else { return Ok(warnings) };
        if !self.is_offline() {
            let (security, links) = (&self.channel_access.security, &self.channel_access.links);
            let installed = security.install(rules, self.variables.check_client_ip.is_on(), db, links);
            let notes = installed.map_err(|cause| vec![Diagnostic::error(format!("{file}: {cause}"))])?;
            warnings.extend(notes.into_iter().map(Diagnostic::warning));
        }
        let mut settings = self.access_settings();
        settings.is_in_force |= settings.failures.is_empty();
        Ok(warnings)
    }

    /// Fails if access rules were asked for, and the IOC would serve, or serves, without them.
    pub(crate) fn refuse_if_open(&self) -> Result<(), Diagnostic> {
        let settings = self.access_settings();
        let refusal = |cause| Diagnostic::error(format!("the IOC must not run without its access rules, and {cause}"));
        match (settings.failures.iter().next(), &settings.file) {
            _ if settings.is_in_force => Ok(()),
            (Some((command, place)), _) => Err(refusal(format!("`{command}` at {place} did not succeed"))),
            (None, Some(file)) if self.database().is_ok() => Err(refusal(format!("`{file}` is not in force"))
                .hint("name a sound file before iocInit, or follow a later asSetFilename with asInit".to_owned())),
            _ => Ok(()),
        }
    }
}
