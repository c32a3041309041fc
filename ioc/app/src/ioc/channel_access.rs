//! Channel Access in the life of an IOC.

use std::sync::{Mutex, MutexGuard, OnceLock};

use rtioc_ca::config::{ClientConfig, ServerConfig};
use rtioc_ca::links::Links;
use rtioc_ca::security::Security;
use rtioc_ca::server::Server;
use rtioc_db::Database;
use rtioc_rt::poison::lock;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::{Diagnostic, Source, acf, environment};

use super::Ioc;
use crate::shell::Failure;

#[derive(Default)]
pub struct ChannelAccess {
    pub links: Links,
    pub security: Security,
    server: OnceLock<Server>,
    settings: Mutex<AccessSettings>,
}

/// Where the access rules come from.
#[derive(Clone, Default)]
pub struct AccessSettings {
    pub file: Option<String>,
    pub macros: String,
}

impl Ioc {
    /// Reads the access security file, if one is named, and once there is a database puts it in force.
    /// Returns warnings, or every error.
    pub(crate) fn load_access_rules(&self) -> Result<Vec<Diagnostic>, Vec<Diagnostic>> {
        let ChannelAccess { links, security, .. } = &self.channel_access;
        let AccessSettings { file: Some(file), macros } = self.channel_access.settings().clone() else {
            return Ok(Vec::new());
        };
        let rules = acf::parse(&Source::read(&file).map_err(|error| vec![error])?, &Macros::parse(&macros))?;
        let Some(db) = self.database().ok().filter(|_| !self.is_offline()) else { return Ok(Vec::new()) };
        match security.install(rules, self.variables.check_client_ip.is_on(), db, links) {
            Ok(warnings) => Ok(warnings.into_iter().map(Diagnostic::warning).collect()),
            Err(cause) => Err(vec![Diagnostic::error(format!("{file}: {cause}"))]),
        }
    }
}

impl ChannelAccess {
    pub fn settings(&self) -> MutexGuard<'_, AccessSettings> {
        lock(&self.settings)
    }

    pub fn start_links(&self, db: &'static Database) -> Result<(), Vec<Diagnostic>> {
        self.links.start(db, &ClientConfig::read(environment::get).map_err(refusal)?).map_err(refusal)
    }

    /// Binds the server's sockets. Returns a notice if the configured TCP port was taken.
    pub fn start_server(&self, db: &'static Database) -> Result<Option<String>, Vec<Diagnostic>> {
        let config = ServerConfig::read(environment::get).map_err(refusal)?;
        let server = Server::start(db, &config, self.security.clone()).map_err(refusal)?;
        let port = self.server.get_or_init(|| server).tcp_port();
        environment::set("RSRV_SERVER_PORT", &port.to_string());
        Ok((port != config.port).then(|| {
            format!(
                "TCP port {0} is taken, so Channel Access uses TCP port {port}. UDP port {0} is shared: \
                 a search that is not a broadcast reaches only one of this host's servers",
                config.port
            )
        }))
    }

    /// Lets clients in.
    pub fn open(&self) {
        self.server.get().inspect(|server| server.open());
    }

    pub fn server(&self) -> Result<&Server, Failure> {
        self.server.get().ok_or_else(|| "there is no server until iocInit".into())
    }
}

fn refusal(cause: impl std::fmt::Display) -> Vec<Diagnostic> {
    cause.to_string().lines().map(|line| Diagnostic::error(format!("Channel Access cannot start: {line}"))).collect()
}
