// The two views of the page and the report alike: a whole site, and one pack or bank.

import { PackCharts } from "./charts.js";
import { button, card, element, fill } from "./format.js";
import { answerCards, gauge, statusBanner, summaryCard, tiles } from "./overview.js";
import { recordCards } from "./record.js";
import { eventList, readingTable, siteTable, tripTable } from "./tables.js";

// The pack that the address names, if any.
export const chosenPack = () => new URLSearchParams(location.hash.slice(1)).get("pack");

export class Views {
  // `onNeed` is called when another pack, or other history, is to be shown.
  // `downloads` has a function for each button's name.
  constructor(clock, isLive, onNeed, downloads = {}) {
    this.downloads = Object.entries(downloads);
    this.clock = clock;
    this.isLive = isLive;
    this.onNeed = onNeed;
    this.header = element("header");
    this.banner = element("div", { class: "contents" });
    this.questions = element("div", { class: "contents" });
    this.lead = element("div", { class: "contents" });
    this.middle = element("div", { class: "contents" });
    this.record = element("div", { class: "contents" });
    this.foot = element("div", { class: "contents" });
    document.body.append(
      this.header,
      element(
        "main",
        {},
        this.banner,
        this.questions,
        this.lead,
        this.middle,
        this.record,
        this.foot,
      ),
    );
    for (const name of ["click", "keydown"])
      this.middle.addEventListener(name, (event) => this.onTrip(event));
    addEventListener("hashchange", () => {
      scrollTo(0, 0);
      onNeed();
    });
    addEventListener("beforeprint", () => this.layOutForPrint(true));
    addEventListener("afterprint", () => this.layOutForPrint(false));
    addEventListener("resize", () => this.charts?.draw());
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () =>
      this.charts?.draw(),
    );
  }

  // The list of trips is one tab stop, and the arrow keys move within it.
  onTrip(event) {
    const row = event.target.closest("[data-from]");
    if (!row) return;
    const next = { ArrowDown: row.nextElementSibling, ArrowUp: row.previousElementSibling }[
      event.key
    ];
    if (next) {
      event.preventDefault();
      row.tabIndex = -1;
      next.tabIndex = 0;
      next.focus();
    } else if ((event.key ?? "Enter") === "Enter")
      this.charts.showTimes(Number(row.dataset.from), Number(row.dataset.until));
  }

  // A chart is a picture of a fixed width, so it is drawn anew at the paper's, with all unfolded.
  layOutForPrint(isPrinting) {
    document.documentElement.classList.toggle("printing", isPrinting);
    if (isPrinting) this.unfolded = [...document.querySelectorAll("details:not([open])")];
    for (const node of this.unfolded ?? []) node.toggleAttribute("open", isPrinting);
    this.charts?.draw();
  }

  // Nothing is known of any battery while the gateway does not answer.
  showSilence(status) {
    this.showStatus(status);
    const unknown = { level: "silent", title: "Not known", reasons: [] };
    const { rows = [], title } = this.table ?? {};
    const stale = rows.map(({ name, members, soc_pct, soc_sigma_pct }) => ({
      name,
      members,
      soc_pct,
      soc_sigma_pct,
      status: unknown,
    }));
    this.lead.querySelector(".site")?.replaceWith(siteTable(stale, title, this.clock));
  }

  siteTable(rows, title) {
    this.table = { rows, title };
    return siteTable(rows, title, this.clock);
  }

  // Its colour is the only one of green, amber and red on the page.
  showStatus(status) {
    document.body.className = status.level;
    fill(this.banner, statusBanner(status, this.clock, this.isLive));
  }

  showQuestions(questions) {
    const node = card("Still to be answered", "wide questions");
    node.append(...questions.map((text) => element("p", {}, text)));
    fill(this.questions, questions.length > 0 && node);
  }

  showHeader(title, note, hasSite) {
    fill(
      this.header,
      hasSite && element("a", { href: "#" }, "‹ All batteries"),
      element("h1", {}, title),
      note && element("span", { class: "faint" }, note),
      element("span", { class: "buttons" }, ...this.downloads.map(([name, f]) => button(name, f))),
    );
  }

  showSite({ status, table: rows }, note) {
    this.showHeader("All batteries", note, false);
    this.showStatus(status);
    fill(this.lead, this.siteTable(rows, "Packs and banks, worst first"));
    for (const part of [this.middle, this.record, this.foot]) part.replaceChildren();
    this.charts = null;
  }

  showPack(summary, history, note) {
    const { clock, isLive } = this;
    if (this.charts?.summary.name !== summary.name) {
      this.middle.replaceChildren();
      this.charts = new PackCharts(this.middle, clock, isLive, this.onNeed);
    }
    this.showHeader(summary.title, note, !summary.is_alone);
    this.showStatus(summary.status);
    fill(
      this.lead,
      element("div", { class: "lead" }, gauge(summary), tiles(summary, history, clock, isLive)),
      summaryCard(summary),
      answerCards(summary),
      summary.members.length > 0 && this.siteTable(summary.members, "Its packs, worst first"),
    );
    if (history !== this.charts.history) {
      fill(this.charts.below, history.trips && tripTable(history.trips, clock));
      fill(this.record, ...(history.record ? recordCards(history.record, clock) : []));
    }
    fill(
      this.foot,
      element("div", { class: "foot" }, eventList(summary, clock), readingTable(summary)),
    );
    this.charts.show(summary, history);
  }
}
