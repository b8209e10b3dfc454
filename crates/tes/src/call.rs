//! Which of the API's five calls a request is, and who may make it.

use fleetfit_config::Role;
use fleetfit_core::Quoted;
use http::request::Parts;
use http::{Method, StatusCode, header};
use percent_encoding::percent_decode_str;

use crate::Error;
use crate::document::Document;
use crate::error::Result;
use crate::view::{STATES, View};

/// The path prefixes of the API: the one in the spec, and the one that older clients use.
const PREFIXES: [&str; 2] = ["/ga4gh/tes/v1", "/v1"];
/// The default and the largest size of a page, as the spec gives them.
const PAGE_SIZES: (usize, usize) = (256, 2047);

pub struct Call(pub(crate) Kind);

pub(crate) enum Kind {
    ServiceInfo,
    Create,
    Get(String, View),
    Cancel(String),
    List(Search),
}

#[derive(Default)]
pub(crate) struct Search {
    pub(crate) view: View,
    pub(crate) state: Option<String>,
    name_prefix: String,
    /// The tags that a task must have. An empty value matches any value.
    tags: Vec<(String, String)>,
    pub(crate) page_size: usize,
    /// Where the listing resumes: the position of the last task that earlier pages looked at.
    pub(crate) after: u64,
}

pub fn is_tes_path(path: &str) -> bool {
    within_api(path).is_some()
}

fn within_api(path: &str) -> Option<&str> {
    PREFIXES.iter().find_map(|prefix| {
        path.strip_prefix(prefix).filter(|it| it.is_empty() || it.starts_with('/'))
    })
}

impl Call {
    pub fn of(request: &Parts) -> Result<Self> {
        let path = percent_decode_str(within_api(request.uri.path()).unwrap_or_default())
            .decode_utf8_lossy();
        let query = Query(
            form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes())
                .into_owned()
                .collect(),
        );
        let names = Vec::from_iter(path.split('/').filter(|it| !it.is_empty()));
        let kind = match (&names[..], &request.method) {
            (["service-info"] | ["tasks", "service-info"], &Method::GET) => Kind::ServiceInfo,
            (["tasks"], &Method::GET) => Kind::List(query.search()?),
            (["tasks"], &Method::POST) => Kind::Create,
            (["tasks", id], &Method::GET) => Kind::Get((*id).into(), query.view()?),
            (["tasks", id], &Method::POST) if let Some(id) = id.strip_suffix(":cancel") => {
                Kind::Cancel(id.into())
            }
            (["service-info" | "tasks"] | ["tasks", _], method) => {
                return Err(Error::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    format!("this path does not take {method}"),
                ));
            }
            _ => {
                return Err(Error::new(
                    StatusCode::NOT_FOUND,
                    "the paths are /service-info, /tasks, /tasks/ID and /tasks/ID:cancel",
                ));
            }
        };
        refuse_web_pages(request, &kind).map(|()| Self(kind))
    }

    /// The role that this call needs. As with other tasks, the role `read` may see only a task's state.
    pub fn role(&self) -> Role {
        match &self.0 {
            Kind::ServiceInfo
            | Kind::Get(_, View::Minimal)
            | Kind::List(Search { view: View::Minimal, .. }) => Role::Read,
            _ => Role::Place,
        }
    }
}

/// Guards against cross-site requests, by refusing a create or a cancel that comes from a web page.
///
/// A browser that has logged in to the dashboard adds the token to the requests of any page. Two things give such a
/// request away. The browser adds headers that say a page made it. And the browser will not send JSON's content type to
/// another site unless that site agrees, which the daemon never does.
fn refuse_web_pages(request: &Parts, kind: &Kind) -> Result<()> {
    let is_from_page = ["origin", "referer", "sec-fetch-site"]
        .iter()
        .any(|name| request.headers.contains_key(*name));
    let content_type = request
        .headers
        .get(header::CONTENT_TYPE)
        .and_then(|it| it.to_str().ok())
        .unwrap_or_default();
    let is_json = content_type
        .split(';')
        .next()
        .is_some_and(|it| it.trim().eq_ignore_ascii_case("application/json"));
    match kind {
        Kind::Create | Kind::Cancel(_) if is_from_page => {
            Err(Error::new(StatusCode::FORBIDDEN, "a web page cannot create or cancel a task"))
        }
        Kind::Create if !is_json => Err(Error::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "send the header Content-Type: application/json",
        )),
        _ => Ok(()),
    }
}

struct Query(Vec<(String, String)>);

impl Query {
    fn all(&self, key: &'static str) -> impl Iterator<Item = &String> {
        self.0.iter().filter(move |(own, _)| own == key).map(|(_, value)| value)
    }

    /// The last value of a query parameter. An empty value counts as none.
    fn one(&self, key: &'static str) -> Option<&str> {
        self.all(key).last().map(String::as_str).filter(|it| !it.is_empty())
    }

    fn view(&self) -> Result<View> {
        match self.one("view").map(str::to_ascii_uppercase).as_deref() {
            None | Some("MINIMAL") => Ok(View::Minimal),
            Some("BASIC") => Ok(View::Basic),
            Some("FULL") => Ok(View::Full),
            Some(other) => Err(Error::in_field(
                "view",
                format!("is {}; it must be MINIMAL, BASIC or FULL", Quoted(other)),
            )),
        }
    }

    fn search(&self) -> Result<Search> {
        let state = self.one("state").map(str::to_ascii_uppercase);
        if state.as_deref().is_some_and(|it| !STATES.contains(&it)) {
            return Err(Error::in_field("state", format!("must be one of {}", STATES.join(", "))));
        } else if self.all("tag_value").count() > self.all("tag_key").count() {
            return Err(Error::in_field("tag_value", "is given more often than tag_key"));
        }
        let page_size = match self.one("page_size").map(str::parse::<usize>) {
            None | Some(Ok(0)) => PAGE_SIZES.0,
            Some(Ok(size)) => size.min(PAGE_SIZES.1),
            Some(Err(_)) => {
                return Err(Error::in_field(
                    "page_size",
                    "must be a whole number that is not negative",
                ));
            }
        };
        let after = self.one("page_token").map_or(Ok(0), str::parse);
        let values = self.all("tag_value").cloned().chain(std::iter::repeat(String::new()));
        Ok(Search {
            view: self.view()?,
            state,
            name_prefix: self.one("name_prefix").unwrap_or_default().into(),
            tags: self.all("tag_key").cloned().zip(values).collect(),
            page_size,
            after: after.map_err(|_| {
                Error::in_field("page_token", "is not the next_page_token of a listing")
            })?,
        })
    }
}

impl Search {
    /// Whether a task's name and tags match the search. `kept` is the task's stored document.
    pub(crate) fn accepts(&self, kept: &str) -> bool {
        if self.name_prefix.is_empty() && self.tags.is_empty() {
            return true;
        }
        let Document { name, tags, .. } = crate::document::Kept::read(kept).document;
        let has = |(key, value): &(String, String)| {
            tags.as_ref()
                .and_then(|tags| tags.get(key))
                .is_some_and(|own| value.is_empty() || own == value)
        };
        name.unwrap_or_default().starts_with(&self.name_prefix) && self.tags.iter().all(has)
    }
}
