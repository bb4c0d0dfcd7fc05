//! What the API server itself refuses.

use anyhow::{Result, ensure};

use crate::harness::{Cache, items, scenario, text};

#[test]
fn the_api_server_judges_specs_as_dev_does() -> Result<()> {
    scenario("validation", |sandbox| {
        let cases = shoal_crds::yaml::read(include_str!("../../../crds/tests/cases.yaml"))?.remove(0);
        ensure!(!items(&cases).is_empty());
        let mut misjudged = Vec::new();
        for case in items(&cases) {
            let object = Cache::object(case["name"].as_str().unwrap_or("demo"), case["spec"].clone());
            let refusal =
                sandbox.kubectl_with(&["create", "--dry-run=server"], &object).err().map(|it| it.to_string());
            let agrees = match (&refusal, case["field"].as_str()) {
                (Some(refusal), Some(field)) => {
                    refusal.contains(field) && refusal.contains(text(&case["says"]))
                }
                (refusal, field) => refusal.is_none() && field.is_none(),
            };
            if !agrees {
                misjudged.push(format!("{case}: {}", refusal.as_deref().unwrap_or("accepted")));
            }
        }
        ensure!(misjudged.is_empty(), "{}", misjudged.join("\n"));
        Ok(())
    })
}
