//! Channel Access in the life of an IOC.

use std::sync::OnceLock;

use rtioc_ca::config::{ClientConfig, ServerConfig};
use rtioc_ca::links::Links;
use rtioc_ca::security::Security;
use rtioc_ca::server::Server;
use rtioc_db::Database;
use rtioc_syntax::{Diagnostic, environment};

use crate::epics_settings;
use crate::shell::Failure;

#[derive(Default)]
pub struct ChannelAccess {
    pub links: Links,
    pub security: Security,
    server: OnceLock<Server>,
}

impl ChannelAccess {
    pub fn start_links(&self, db: &'static Database) -> Result<(), Vec<Diagnostic>> {
        self.links.start(db, &ClientConfig::read(environment::get).map_err(refusal)?).map_err(refusal)
    }

    /// Binds the server's sockets, unless it is switched off. Returns a notice if the configured TCP port was taken.
    pub fn start_server(&self, db: &'static Database) -> Result<Option<String>, Vec<Diagnostic>> {
        let config = ServerConfig::read(environment::get).map_err(refusal)?;
        if epics_settings::ignores_channel_access() {
            config.limit_client_memory();
            return Ok(None);
        }
        let server = Server::start(db, &config, self.security.clone()).map_err(refusal)?;
        let port = self.server.get_or_init(|| server).address().port();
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
        self.server.get().ok_or_else(|| "the Channel Access server is not running".into())
    }
}

fn refusal(cause: impl std::fmt::Display) -> Vec<Diagnostic> {
    cause.to_string().lines().map(|line| Diagnostic::error(format!("Channel Access cannot start: {line}"))).collect()
}
