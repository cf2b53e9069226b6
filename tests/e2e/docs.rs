//! The samples, examples and README do what they say.

use std::path::{Path, PathBuf};

use crate::support::*;

fn files_in(folder: &str, extension: &str) -> Vec<PathBuf> {
    let all = std::fs::read_dir(repository(folder)).unwrap().map(|entry| entry.unwrap().path());
    let found: Vec<_> =
        all.filter(|path| path.extension().is_some_and(|ending| ending == extension)).collect();
    assert!(!found.is_empty());
    found
}

fn bash(site: &Site) -> std::process::Command {
    let binaries = Path::new(BINARY).parent().unwrap().display();
    let mut command = site.command("bash");
    command
        .env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()))
        .env("no_proxy", "*");
    command
}

#[test]
fn every_sample_configuration_is_valid() {
    for sample in files_in("config", "toml") {
        assert_contains(
            &Site::empty().run(&["check", "--config", sample.to_str().unwrap()]).ok(),
            "is valid",
        );
    }
}

#[test]
fn the_sample_table_of_cases_passes() {
    let site = Site::empty();
    site.run(&["init"]).ok();
    site.write("policy.toml", std::fs::read(repository("examples/policy.toml")).unwrap());
    assert_contains(&site.run(&["test", "policy.toml"]).ok(), "5 passed");
    site.edit("upstream =", "mode = 'shadow'\nupstream =");
    assert_contains(&site.run(&["test", "policy.toml"]).stdout, "shadow mode forwards it");
}

#[test]
#[ignore = "needs root, iproute2, bash, curl, openssl, git, prometheus, chromium-headless-shell and .ci/requirements.txt"]
fn every_example_runs() {
    let is_shared = |path: &Path| path.ends_with("common.sh") || path.ends_with("agent.sh");
    for example in files_in("examples", "sh").iter().filter(|path| !is_shared(path)) {
        let site = Site::empty();
        // With only loopback, no program in an example can reach another host, whatever its defaults.
        let isolated = r#"unshare --net bash -c 'ip link set lo up && bash "$0"' "$0""#;
        finish(bash(&site).args(["-c", isolated]).arg(example), "").ok();
    }
}

#[test]
#[ignore = "needs root, iproute2, bash, curl, helm and .ci/requirements.txt"]
fn every_guide_can_be_followed() {
    for guide in files_in("docs/guides", "md") {
        let site = Site::empty();
        let runner = repository("tests/clients/follow_guide.py");
        finish(bash(&site).args(["-c", r#"python3 "$0" "$1""#]).arg(runner).arg(guide), "").ok();
    }
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let anchor = |heading: &str| {
        let kept = heading
            .trim_start_matches('#')
            .trim()
            .chars()
            .filter(|it| it.is_alphanumeric() || " -_".contains(*it));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    let pages =
        [files_in("docs", "md"), files_in("docs/guides", "md"), vec![repository("README.md")]]
            .concat();
    for page in pages {
        let text = std::fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || {
                let text = std::fs::read_to_string(&target).unwrap();
                text.lines().any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            assert!(
                target.exists() && (wanted.is_empty() || has_heading()),
                "{}: {link}",
                page.display()
            );
        }
    }
}

#[test]
#[ignore = "needs bash and curl"]
fn the_readmes_walkthrough_gives_the_answers_in_its_comments() {
    let readme = std::fs::read_to_string(repository("README.md")).unwrap();
    let section =
        readme.split("\n## ").find(|section| section.starts_with("Protect a service")).unwrap();
    let blocks = section.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let lines: Vec<_> =
        blocks.flat_map(str::lines).filter(|line| !line.starts_with("cargo")).collect();
    let promised = lines.iter().filter(|line| line.starts_with("curl"));
    let promised: Vec<_> = promised.map(|line| &line.split_once("# ").unwrap().1[..3]).collect();

    let site = Site::empty();
    let ports = Ports::reserve();
    // A person types slowly enough for the sidecar to start, and for its next poll.
    let script = format!(
        "set -e; trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n\
         curl() {{ command curl -so /dev/null -w 'status %{{http_code}}\\n' --retry 20 --retry-connrefused --retry-delay 1 --retry-max-time 20 \"$@\"; }}\n{}",
        lines
            .join("\n")
            .replace("7080", &ports.nth(0).to_string())
            .replace("8080", &ports.nth(1).to_string())
    );
    let output = finish(
        bash(&site)
            .args(["-c", &script])
            .env("CAPGATE_LISTEN", format!("127.0.0.1:{}", ports.nth(1)))
            .env("CAPGATE_ADMIN__LISTEN", format!("127.0.0.1:{}", ports.nth(2))),
        "",
    );
    let output = output.ok();
    assert_eq!(
        output.lines().filter_map(|line| line.strip_prefix("status ")).collect::<Vec<_>>(),
        promised
    );
    assert_eq!(promised, ["200", "403", "200", "429", "401"]);
}

#[test]
#[ignore = "needs bash"]
fn each_formats_configuration_admits_the_token_that_its_commands_mint() {
    let page = std::fs::read_to_string(repository("docs/formats.md")).unwrap();
    let sections: Vec<_> = page.split("\n## ").skip(1).collect();
    assert_eq!(sections.len(), 5);
    for section in sections {
        let block = |language: &str| {
            section.split_once(&format!("```{language}\n")).unwrap().1.split("```").next().unwrap()
        };
        let site = Site::empty();
        site.write("capgate.toml", block("toml"));
        let token = finish(bash(&site).args(["-ec", block("sh")]), "").ok();
        assert_eq!(
            site.explain(&token, &["--path", "/notes/7"])["reason"],
            Value::Null,
            "{section}"
        );
    }
}

#[test]
fn each_threat_names_tests_that_exist() {
    let code = all_text_under(&repository("src")) + &all_text_under(&repository("tests/e2e"));
    let page = std::fs::read_to_string(repository("docs/threat-model.md")).unwrap();
    let tables = page.split("\n\n").filter(|block| block.starts_with("| Threat |"));
    let rows: Vec<_> = tables.flat_map(|table| table.lines().skip(2)).collect();
    assert!(rows.len() > 20);
    for row in rows {
        let names: Vec<_> = row.rsplit('|').nth(1).unwrap().split('`').skip(1).step_by(2).collect();
        assert!(!names.is_empty(), "{row}");
        for name in names {
            assert!(code.contains(&format!("fn {name}")), "no test starts with {name}");
        }
    }
}
