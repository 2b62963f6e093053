// Turns clicks, edits and drags into changes of the URL.
import { link, ofSummary, unzoomed, zoomed } from "./state.js";
import { toggleTheme } from "./theme.js";
import { fromField, spanOf } from "./times.js";

const TYPING_MS = 200;

// `now` gives the present state and feeds. `show` draws the page for the URL.
export function listen(page, now, show) {
  let typing;

  function go(url, replace = false) {
    const before = now().state;
    history[replace ? "replaceState" : "pushState"](null, "", url);
    show();
    const after = now().state;
    if (before.group !== after.group || before.tab !== after.tab) scrollTo(0, 0);
  }

  function chooseRange(range) {
    const { state, feeds } = now();
    if (range !== "custom") return unzoomed(range);
    const shown = feeds.view.data?.range;
    return zoomed(state, ...(shown ? spanOf(shown) : [Date.now() - 3_600_000, Date.now()]));
  }

  const edits = {
    summary: ({ value }) => ofSummary(value),
    range: ({ value }) => chooseRange(value),
    figure: ({ value }) => ({ figure: value }),
    overlay: ({ checked, dataset }) => {
      const others = now().state.overlay.filter(each => each !== dataset.group);
      return { overlay: checked ? [...others, dataset.group] : others };
    },
  };

  page.addEventListener("click", event => {
    const anchor = event.target.closest("a[href^='?']");
    if (anchor && !event.ctrlKey && !event.metaKey && !event.shiftKey) {
      event.preventDefault();
      go(anchor.getAttribute("href"));
    } else if (event.target.closest("#theme")) {
      toggleTheme();
      show();
    }
  });
  page.addEventListener("change", ({ target }) => {
    if (Object.hasOwn(edits, target.name)) go(link(edits[target.name](target)));
    else if (target.type === "datetime-local") {
      const [from, to] = ["from", "to"].map(name => fromField(page.querySelector(`[name=${name}]`).value));
      // A year is typed digit by digit, so most edits on the way are no range yet.
      if (from >= 0 && from < to) go(link(zoomed(now().state, from, to)), true);
    }
  });
  page.addEventListener("input", ({ target }) => {
    if (target.name !== "search") return;
    clearTimeout(typing);
    const search = target.value;
    typing = setTimeout(() => go(link({ search, page: "" }), true), TYPING_MS);
  });
  page.addEventListener("zoom", ({ detail }) => {
    const { state } = now();
    if (detail) go(link(zoomed(state, ...detail)));
    else if (state.isFixed) go(link(unzoomed(state.range)));
  });
  addEventListener("popstate", show);
}
