// The two views of the page and the report alike: a whole site, and one pack or bank.

import { PackCharts } from "./charts.js";
import { element, fill } from "./format.js";
import { answerCards, gauge, statusBanner, tiles } from "./overview.js";
import { eventList, readingTable, siteTable, tripTable } from "./tables.js";

// The pack that the address names, if any.
export const chosenPack = () => new URLSearchParams(location.hash.slice(1)).get("pack");

export class Views {
  // `onNeed` is called when another pack, or other history, is to be shown.
  constructor(clock, isLive, onNeed) {
    this.clock = clock;
    this.isLive = isLive;
    this.onNeed = onNeed;
    this.header = element("header");
    this.banner = element("div", { class: "contents" });
    this.lead = element("div", { class: "contents" });
    this.middle = element("div", { class: "contents" });
    this.foot = element("div", { class: "contents" });
    document.body.append(
      this.header,
      element("main", {}, this.banner, this.lead, this.middle, this.foot),
    );
    const showTrip = ({ target, key = "Enter" }) => {
      const trip = target.closest("[data-from]")?.dataset;
      if (trip && key === "Enter") this.charts.showTimes(Number(trip.from), Number(trip.until));
    };
    for (const name of ["click", "keydown"]) this.middle.addEventListener(name, showTrip);
    addEventListener("hashchange", onNeed);
    addEventListener("resize", () => this.charts?.draw());
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () =>
      this.charts?.draw(),
    );
  }

  // Its colour is the only one of green, amber and red on the page.
  showStatus(status) {
    document.body.className = status.level;
    fill(this.banner, statusBanner(status, this.clock, this.isLive));
  }

  showHeader(title, note, hasSite) {
    fill(
      this.header,
      hasSite && element("a", { href: "#" }, "‹ All batteries"),
      element("h1", {}, title),
      note && element("span", { class: "faint" }, note),
    );
  }

  showSite({ status, table: rows }, note) {
    this.showHeader("All batteries", note, false);
    this.showStatus(status);
    fill(this.lead, siteTable(rows, "Packs and banks, worst first", this.clock));
    for (const part of [this.middle, this.foot]) part.replaceChildren();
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
      answerCards(summary),
      summary.members.length > 0 && siteTable(summary.members, "Its packs, worst first", clock),
    );
    if (history !== this.charts.history)
      fill(this.charts.below, history.trips && tripTable(history.trips, clock));
    fill(
      this.foot,
      element("div", { class: "foot" }, eventList(summary, clock), readingTable(summary)),
    );
    this.charts.show(summary, history);
  }
}
