//! pvAccess in the life of an IOC.

use std::fmt::Display;
use std::sync::{Arc, Mutex, OnceLock};

use rtioc_ca::security::Security;
use rtioc_db::{Database, LinkProvider, LinkRequest, LinkSupport};
use rtioc_pva::config::{ClientConfig, ServerConfig};
use rtioc_pva::groups::{GroupFile, Groups};
use rtioc_pva::links::Links;
use rtioc_pva::server::Server;
use rtioc_rt::poison::lock;
use rtioc_syntax::json::Json;
use rtioc_syntax::{Diagnostic, environment};

use crate::shell::Failure;

#[derive(Default)]
pub struct PvAccess {
    pub links: Links,
    files: Mutex<Vec<GroupFile>>,
    groups: OnceLock<Groups>,
    server: OnceLock<Server>,
}

struct BothProtocols(rtioc_ca::links::Links, Links);

impl PvAccess {
    pub fn link_provider(&self, channel_access: rtioc_ca::links::Links) -> Arc<dyn LinkProvider> {
        Arc::new(BothProtocols(channel_access, self.links.clone()))
    }

    pub fn add_groups(&self, file: GroupFile) {
        lock(&self.files).push(file);
    }

    /// Forgets the files of that name, or all of them.
    pub fn remove_groups(&self, name: Option<&str>) {
        lock(&self.files).retain(|file| name.is_some_and(|name| name != file.name));
    }

    /// A bad group, or a `local` link to nothing, is an error only to a check: the records are worth running without it.
    pub fn load_groups(&self, db: &'static Database, is_check: bool) -> Result<Vec<Diagnostic>, Vec<Diagnostic>> {
        let (groups, mut problems) = Groups::load(db, &std::mem::take(&mut *lock(&self.files)));
        problems.extend(self.links.check(db, &groups));
        self.groups.get_or_init(|| groups);
        if is_check && !problems.is_empty() {
            return Err(problems.into_iter().map(Diagnostic::error).collect());
        }
        Ok(problems.into_iter().map(Diagnostic::warning).collect())
    }

    pub fn groups(&self) -> Groups {
        self.groups.get().cloned().unwrap_or_default()
    }

    pub fn start_links(&self, db: &'static Database) -> Result<(), Vec<Diagnostic>> {
        let started = self.links.start(db, self.groups(), ClientConfig::read(environment::get));
        started.map_err(|cause| explain("pvAccess links cannot start", cause, Diagnostic::error))
    }

    /// Binds the server's sockets, unless it is switched off. If that fails, the IOC runs without it.
    pub fn start_server(&self, db: &'static Database, security: Security) -> Vec<Diagnostic> {
        let started = match ServerConfig::read(environment::get) {
            Ok(None) => return Vec::new(),
            Ok(Some(config)) => Server::start(db, &config, security, self.groups()).map_err(|cause| cause.to_string()),
            Err(causes) => Err(causes.to_string()),
        };
        let kept = started.map(|server| self.server.get_or_init(|| server));
        kept.map_or_else(|cause| explain("there is no pvAccess server", cause, Diagnostic::warning), |_| Vec::new())
    }

    /// Lets clients in.
    pub fn open(&self) {
        self.server.get().inspect(|server| server.open());
    }

    pub fn server(&self) -> Result<&Server, Failure> {
        self.server.get().ok_or_else(|| "the pvAccess server is not running".into())
    }
}

impl LinkProvider for BothProtocols {
    fn open(&self, request: LinkRequest<'_>) -> Result<Arc<dyn LinkSupport>, String> {
        self.0.open(request)
    }

    fn open_pva(&self, settings: &Json, request: LinkRequest<'_>) -> Result<Arc<dyn LinkSupport>, String> {
        self.1.open(settings, request)
    }
}

fn explain(what: &str, causes: impl Display, make: fn(String) -> Diagnostic) -> Vec<Diagnostic> {
    causes.to_string().lines().map(|cause| make(format!("{what}: {cause}"))).collect()
}
