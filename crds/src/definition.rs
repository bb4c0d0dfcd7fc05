//! The CustomResourceDefinition: the schema of the types, with the rules and the columns added.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::rules::{LIMITS, RULES, Rule};
use crate::{CacheCluster, autoscaling, keyspaces, security, yaml};

/// What to install. `CacheCluster::crd()` lacks the rules.
pub fn crd() -> CustomResourceDefinition {
    let mut crd = json!(CacheCluster::crd());
    let version = &mut crd["spec"]["versions"][0];
    version["schema"]["openAPIV3Schema"] = schema();
    version["additionalPrinterColumns"] = columns();
    serde_json::from_value(crd).expect("the additions are parts of a CRD")
}

pub fn crd_yaml() -> String {
    format!("# Generated from the types in crds/ by `make generate`.\n{}", yaml::write(&json!(crd())))
}

pub(crate) fn schema() -> Value {
    let mut root = json!(CacheCluster::crd())["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
    tidy(&mut root, true);
    remove(&mut root, "required");
    remove(&mut root, "title");
    root["properties"]["spec"]["default"] = json!({});

    let status = &mut root["properties"]["status"];
    tidy(status, false);
    // Until the operator writes a status, tools that compare generations see work in progress.
    status["default"] = json!({"observedGeneration": -1});

    let limits = [
        LIMITS,
        autoscaling::rules::LIMITS,
        keyspaces::rules::LIMITS,
        crate::persistence::LIMITS,
        security::users::LIMITS,
        security::encryption::LIMITS,
        crate::warming::LIMITS,
        security::tls::LIMITS,
        security::network_policy::LIMITS,
        crate::regions::rules::LIMITS,
    ];
    for limit in limits.into_iter().flatten() {
        let field = descend(&mut root, limit.field());
        let description = field["description"].as_str().unwrap_or_default();
        field["description"] = format!("{description} Must be {}.", limit.expected()).trim_start().into();
        for (keyword, value) in limit.keywords().as_object().into_iter().flatten() {
            field[keyword] = value.clone();
        }
    }
    add_rules(&mut root, RULES);
    add_rules(&mut root, crate::persistence::TRANSITIONS);
    add_rules(&mut root, autoscaling::rules::RULES);
    add_rules(&mut root, crate::warming::RULES);
    add_rules(&mut root, keyspaces::rules::RULES);
    add_rules(&mut root, security::users::RULES);
    add_rules(&mut root, security::network_policy::RULES);
    add_rules(&mut root, security::encryption::RULES);
    add_rules(&mut root, crate::regions::rules::RULES);
    root
}

pub(crate) fn is_duration(field: &Value) -> bool {
    field["x-kubernetes-validations"][0]["rule"].as_str().is_some_and(|rule| rule.contains("duration(self)"))
}

fn add_rules<T>(root: &mut Value, rules: &[Rule<T>]) {
    for rule in rules {
        let mut validation = json!({"rule": rule.cel, "message": rule.message});
        if !rule.scope.is_empty() {
            validation["fieldPath"] = rule.field[rule.scope.len()..].into();
        }
        match &mut descend(root, rule.scope)["x-kubernetes-validations"] {
            Value::Array(validations) => validations.push(validation),
            absent => *absent = json!([validation]),
        }
    }
}

/// A name that ends in `[]` stands for the items of a list.
fn descend<'a>(root: &'a mut Value, field: &str) -> &'a mut Value {
    field.split_terminator('.').fold(root, |schema, name| {
        let found = schema["properties"].get_mut(name.trim_end_matches("[]"));
        let found = found.unwrap_or_else(|| panic!("{field} is not in the schema"));
        if name.ends_with("[]") { &mut found["items"] } else { found }
    })
}

fn remove(schema: &mut Value, keyword: &str) {
    if let Some(keywords) = schema.as_object_mut() {
        keywords.remove(keyword);
    }
}

/// Unwraps descriptions, has the API server drop nulls, and leaves each default on its own field.
fn tidy(schema: &mut Value, keep_defaults: bool) {
    remove(schema, "nullable");
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = description.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    if !keep_defaults {
        remove(schema, "default");
    } else if let Some(Value::Object(default)) = schema.get_mut("default") {
        default.clear();
    }
    if let Some(items) = schema.get_mut("items") {
        tidy(items, false);
    }
    let properties = schema.get_mut("properties").and_then(Value::as_object_mut);
    for property in properties.into_iter().flat_map(|properties| properties.values_mut()) {
        tidy(property, keep_defaults);
    }
}

fn columns() -> Value {
    let ready = |part: &str| format!(".status.conditions[?(@.type==\"Ready\")].{part}");
    json!([
        {"name": "Ready", "type": "string", "jsonPath": ready("status")},
        {"name": "Status", "type": "string", "jsonPath": ready("reason")},
        {"name": "Nodes", "type": "integer", "jsonPath": ".spec.nodes"},
        {"name": "Serving", "type": "integer", "jsonPath": ".status.readyNodes"},
        {"name": "Copies", "type": "integer", "jsonPath": ".spec.replication.factor"},
        {"name": "Memory", "type": "string", "jsonPath": ".spec.memory"},
        {"name": "Vnodes-Left", "type": "integer", "jsonPath": ".status.move.vnodesLeft"},
        {"name": "Autoscaled", "type": "integer", "jsonPath": ".status.autoscaling.nodes", "priority": 1},
        {"name": "Consistency", "type": "string", "jsonPath": ".spec.replication.consistency", "priority": 1},
        {"name": "Eviction", "type": "string", "jsonPath": ".spec.eviction.policy", "priority": 1},
        {"name": "Epoch", "type": "integer", "jsonPath": ".status.epoch", "priority": 1},
        {"name": "Message", "type": "string", "jsonPath": ready("message"), "priority": 1},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
    ])
}
