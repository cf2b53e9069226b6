use std::path::{Path, PathBuf};

use clap::{Subcommand, ValueEnum};
use zeroize::Zeroizing;

use super::{Failure, Outcome, note};
use crate::key::{self, PublicKey};
use crate::key_files;
use crate::support::files::{self, Readers};
use crate::support::random;

#[derive(Subcommand)]
pub enum Key {
    /// Write a new Ed25519 private key, and print its node id
    New {
        /// Where to write it, as PEM readable only by you. Never overwritten
        #[arg(default_value = "capgate.key")]
        file: PathBuf,
        /// Write a shared secret instead, as for continuity tokens or HS256
        #[arg(long)]
        secret: bool,
    },
    /// Print a key's public half
    Public {
        /// A private or public key file (in which bare hex is a private seed), a node id, or 64 hex digits of a public key
        key: String,
        #[arg(long, value_enum, default_value_t = Form::NodeId)]
        format: Form,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Form {
    NodeId,
    Hex,
    Pem,
    /// The only form for an RSA or EC private key
    Jwk,
}

impl Key {
    pub(super) fn run(self) -> Outcome {
        match self {
            Self::New { file, secret: true } => {
                let text = Zeroizing::new(format!("hex:{}\n", hex::encode(random::bytes::<32>()?)));
                files::create(&file, text.as_bytes(), Readers::Owner)?;
                note(format_args!("Wrote the secret to {}.", file.display()));
            }
            Self::New { file, secret: false } => {
                let key = key::generate()?;
                key_files::create_private(&file, &key)?;
                note(format_args!("Wrote the private key to {}. Its node id:", file.display()));
                say!("{}", key::public(&key).node_id());
            }
            Self::Public { key, format } => {
                if let (Form::Jwk, Ok((_, _, jwk))) =
                    (format, key_files::any_private_key(Path::new(&key)))
                {
                    say!("{jwk}");
                    return Ok(());
                }
                let key = public_half(&key).map_err(Failure::Usage)?;
                match format {
                    Form::NodeId => say!("{}", key.node_id()),
                    Form::Hex => say!("{}", hex::encode(key.bytes())),
                    Form::Pem => say!("{}", key.pem()?.trim_end()),
                    Form::Jwk => say!("{}", key.jwk()),
                }
            }
        }
        Ok(())
    }
}

/// A file is tried as a private key first, so that a seed in hex is never printed as public.
fn public_half(argument: &str) -> anyhow::Result<PublicKey> {
    match key_files::private_key(Path::new(argument)) {
        Ok(private) => Ok(key::public(&private)),
        Err(_) if key_files::any_private_key(Path::new(argument)).is_ok() => {
            anyhow::bail!("an RSA or EC key has no such form; add --format jwk")
        }
        Err(_) => key_files::one_public_key(argument, Path::new("")),
    }
}
