//! Real servers for keyspaces to stand in front of, each on a loopback port of its own, with TLS.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Signal, geteuid};
use serde_json::{Value, json};
use shoal_e2e::{Client, Endpoint, eventually};
use tempfile::TempDir;

use super::nodes::print_logs;
use super::{Ports, send};

/// Of every server. It must show up in nothing that a cluster writes.
pub const PASSWORD: &str = "open-sesame";
/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// What a keyspace's `...From` field says for a key of the Secret that [`super::Dev`] writes.
pub fn secret(key: &str) -> Value {
    json!({"name": "test", "key": key})
}

/// A process, and a folder with its certificate, `cert.pem` and `key.pem`.
struct Server {
    process: Option<Child>,
    folder: TempDir,
    ports: Ports,
    certificate: String,
}

impl Server {
    fn prepare() -> Result<Self> {
        let folder = TempDir::with_prefix("shoal-source-")?;
        let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
        fs::write(folder.path().join("cert.pem"), issued.cert.pem())?;
        fs::write(folder.path().join("key.pem"), issued.signing_key.serialize_pem())?;
        fs::set_permissions(folder.path().join("key.pem"), Permissions::from_mode(0o600))?;
        Ok(Self { process: None, folder, ports: Ports::claim()?, certificate: issued.cert.pem() })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn start(&mut self, command: &mut Command) -> Result<()> {
        let log = File::options().create(true).append(true).open(self.path("server.log"))?;
        let spawned = command.current_dir(&self.folder).stdout(log.try_clone()?).stderr(log).spawn();
        self.process = Some(spawned.with_context(|| format!("cannot run {:?}", command.get_program()))?);
        eventually(|| Ok(TcpStream::connect((Ipv4Addr::LOCALHOST, self.ports.base)).map(drop)?))
    }

    /// All three take this signal to mean at once, and in good order.
    fn stop(&mut self) -> Result<()> {
        let Some(mut process) = self.process.take() else { return Ok(()) };
        send(Signal::INT, process.id())?;
        Ok(process.wait().map(drop)?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.stop();
        print_logs(self.folder.path());
    }
}

/// Where Debian puts a program that is not on every user's `PATH`.
fn installed(folders: impl IntoIterator<Item = PathBuf>, name: &str) -> Command {
    let found = folders.into_iter().map(|folder| folder.join(name)).filter(|path| path.is_file()).max();
    Command::new(found.unwrap_or_else(|| name.into()))
}

/// `load(key)` reads the table `kv`, counts the call, and then waits while a [`Gate`] is shut.
const SCHEMA: &str = "
    CREATE TABLE kv (key text PRIMARY KEY, value text);
    CREATE TABLE history (id serial, key text, value text);
    CREATE SEQUENCE loads;
    CREATE FUNCTION load(wanted text) RETURNS text LANGUAGE plpgsql AS $$
        DECLARE result text := (SELECT value FROM kv WHERE key = wanted);
        BEGIN PERFORM nextval('loads'), pg_advisory_xact_lock_shared(1); RETURN result; END
    $$";

pub struct Postgres(Server);

/// Opens when dropped.
pub struct Gate(Child);

impl Postgres {
    pub fn start() -> Result<Self> {
        let server = Server::prepare()?;
        fs::write(server.path("password"), PASSWORD)?;
        if geteuid().is_root() {
            ["", "key.pem"].into_iter().try_for_each(|name| chown(server.path(name), Some(NOBODY), None))?;
        }
        let mut initdb = Self::program("initdb");
        initdb.args(
            "-D data -U app -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync".split(' '),
        );
        let output = initdb.current_dir(&server.folder).output().context("cannot run initdb")?;
        ensure!(output.status.success(), "initdb failed: {output:?}");
        let mut postgres = Self(server);
        postgres.resume()?;
        postgres.sql(SCHEMA)?;
        Ok(postgres)
    }

    fn program(name: &str) -> Command {
        let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
        let mut command = installed(versions.map(|version| version.path().join("bin")), name);
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn stop(&mut self) -> Result<()> {
        self.0.stop()
    }

    pub fn resume(&mut self) -> Result<()> {
        let mut command = Self::program("postgres");
        command.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-F", "-p", &self.0.ports.base.to_string()]);
        command.args(["--ssl=on", "--ssl_cert_file=../cert.pem", "--ssl_key_file=../key.pem"]);
        self.0.start(&mut command)?;
        eventually(|| self.sql("SELECT 1").map(drop))
    }

    pub fn url(&self) -> String {
        format!("postgres://app:{PASSWORD}@127.0.0.1:{}/postgres", self.0.ports.base)
    }

    pub fn certificate(&self) -> &str {
        &self.0.certificate
    }

    fn psql(&self) -> Command {
        let mut command = Self::program("psql");
        command.args(["-XAtq", "-v", "ON_ERROR_STOP=1", &self.url()]).current_dir(&self.0.folder);
        command.env("HOME", self.0.folder.path());
        command
    }

    /// Returns the rows, a line each.
    pub fn sql(&self, statements: &str) -> Result<String> {
        let output = self.psql().args(["-c", statements]).output()?;
        ensure!(output.status.success(), "{statements}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
    }

    /// The calls of `load` so far, those that wait included.
    pub fn loads(&self) -> Result<u64> {
        Ok(self.sql("SELECT last_value - (NOT is_called)::int FROM loads")?.parse()?)
    }

    pub fn shut_gate(&self) -> Result<Gate> {
        let mut psql = self.psql().stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        psql.stdin.as_mut().context("no input")?.write_all(b"SELECT 'shut', pg_advisory_lock(1);\n")?;
        let mut line = String::new();
        BufReader::new(psql.stdout.as_mut().context("no output")?).read_line(&mut line)?;
        ensure!(line.starts_with("shut"), "psql printed {line:?}");
        Ok(Gate(psql))
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.0.wait();
    }
}

/// Over TLS, and only for a bearer of [`PASSWORD`]. `/echo/` answers with the request's target,
/// `/moved/` redirects there, and `/pages/` is a folder that can be read and written.
pub struct Nginx(Server);

impl Nginx {
    pub fn start() -> Result<Self> {
        let mut server = Server::prepare()?;
        let (port, folder) = (server.ports.base, server.folder.path().to_owned());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temporary = temporary.map(|kind| format!("{kind}_temp_path tmp;")).concat();
        let configuration = format!(
            r#"daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
            http {{ {temporary} access_log access.log; server {{
                listen 127.0.0.1:{port} ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem; root site;
                if ($http_authorization != "Bearer {PASSWORD}") {{ return 401; }}
                location /echo/ {{ return 200 $request_uri; }}
                location /moved/ {{ return 302 /echo/followed; }}
                location /pages/ {{ dav_methods PUT DELETE; }}
            }} }}"#
        );
        fs::write(server.path("nginx.conf"), configuration)?;
        fs::create_dir_all(server.path("site/pages"))?;
        let mut command = installed([PathBuf::from("/usr/sbin")], "nginx");
        server.start(command.arg("-p").arg(folder).args(["-c", "nginx.conf", "-e", "stderr"]))?;
        Ok(Self(server))
    }

    pub fn url(&self, path: &str) -> String {
        format!("https://127.0.0.1:{}{path}", self.0.ports.base)
    }

    pub fn certificate(&self) -> &str {
        &self.0.certificate
    }

    /// The file behind a path.
    pub fn file(&self, path: &str) -> PathBuf {
        self.0.path(&format!("site{path}"))
    }

    pub fn access_log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.0.path("access.log"))?)
    }
}

/// The cache gets its TLS port, and the test its plain one.
pub struct Redis(Server);

impl Redis {
    pub fn start() -> Result<Self> {
        let mut server = Server::prepare()?;
        let [plain, tls] = [0, 1].map(|offset| (server.ports.base + offset).to_string());
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &plain, "--save", "", "--requirepass", PASSWORD]);
        command.args(["--tls-port", &tls, "--tls-auth-clients", "no"]);
        server.start(command.args(["--tls-cert-file", "cert.pem", "--tls-key-file", "key.pem"]))?;
        Ok(Self(server))
    }

    pub fn url(&self) -> String {
        format!("rediss://:{PASSWORD}@127.0.0.1:{}", self.0.ports.base + 1)
    }

    pub fn plain_url(&self) -> String {
        format!("redis://:{PASSWORD}@127.0.0.1:{}", self.0.ports.base)
    }

    pub fn certificate(&self) -> &str {
        &self.0.certificate
    }

    pub fn client(&self) -> Result<Client> {
        Endpoint { password: Some(PASSWORD.to_owned()), ..Endpoint::loopback(self.0.ports.base) }.connect()
    }
}
