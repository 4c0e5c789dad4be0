//! anvil as an EVM chain, with the ODAR registry on it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::process::PATIENCE;
use super::{Namespace, Process, Scratch, wait_until};

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// A node on port 8545 of loopback.
pub struct Ledger {
    /// The registry's address. Account 0 owns it.
    pub contract: String,
    namespace: Namespace,
    _process: Process,
    _files: Scratch,
}

/// Where `scripts/setup` puts the packages of npm.
pub fn node_modules() -> PathBuf {
    Path::new(REPOSITORY).join(".node/node_modules")
}

impl Ledger {
    /// Starts the node, and compiles and deploys the registry.
    pub fn start(namespace: &Namespace) -> Result<Self> {
        let (files, programs) = (Scratch::new()?, node_modules().join(".bin"));
        let compiler = namespace
            .command(programs.join("solcjs"))
            .current_dir(&Path::new(REPOSITORY).join("deploy/odar"));
        compiler
            .words("Registry.sol --bin -o")
            .arg(files.path())
            .run()?;
        let code = fs::read_to_string(files.path().join("Registry_sol_Registry.bin"))?;
        let mut process = namespace
            .command(programs.join("anvil"))
            .env("HOME", files.path())
            .arg("--quiet")
            .spawn()?;
        process.wait_for_tcp(([127, 0, 0, 1], 8545).into())?;
        let mut ledger = Self {
            contract: String::new(),
            namespace: namespace.clone(),
            _process: process,
            _files: files,
        };
        let receipt = ledger.transact(0, None, &format!("0x{code}"))?;
        ledger.contract = receipt["contractAddress"]
            .as_str()
            .context("the registry was not deployed")?
            .to_owned();
        Ok(ledger)
    }

    /// Sends call data to the registry from one of the node's accounts. False if it is turned down.
    pub fn send(&self, account: usize, data: &str) -> Result<bool> {
        Ok(self.transact(account, Some(&self.contract), data.trim())?["status"] == "0x1")
    }

    fn transact(&self, account: usize, to: Option<&str>, data: &str) -> Result<Value> {
        let from = self.call("eth_accounts", &json!([]))?[account].clone();
        let hash = self.call(
            "eth_sendTransaction",
            &json!([{"from": from, "to": to, "data": data, "gas": "0x989680"}]),
        )?;
        let receipt = || self.call("eth_getTransactionReceipt", &json!([hash]));
        wait_until(PATIENCE, || {
            !receipt().is_ok_and(|receipt| receipt.is_null())
        });
        receipt()
    }

    fn call(&self, method: &str, parameters: &Value) -> Result<Value> {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters});
        let curl = self
            .namespace
            .command("curl")
            .words("-sS --noproxy * http://127.0.0.1:8545 --json");
        let response: Value = serde_json::from_str(&curl.arg(request.to_string()).run()?)?;
        response
            .get("result")
            .cloned()
            .with_context(|| format!("{method} failed: {response}"))
    }
}
