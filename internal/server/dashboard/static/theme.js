// Runs before the first paint, so that a chosen theme does not flash.
{
  const root = document.documentElement;
  const system = () => (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  root.dataset.theme = localStorage.getItem("freshet-theme") ?? "";
  addEventListener("click", ({ target }) => {
    if (!(target instanceof Element) || target.id !== "theme") return;
    const next = (root.dataset.theme || system()) === "dark" ? "light" : "dark";
    // Choosing the system's theme goes back to following it.
    root.dataset.theme = next === system() ? "" : next;
    localStorage.setItem("freshet-theme", root.dataset.theme);
  });
}
