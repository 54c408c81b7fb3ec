// A link to a notebook saves it, whatever type the host gives the file.
function saveNotebook(name, text) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "application/x-ipynb+json" }));
  link.download = name;
  link.click();
}
addEventListener("DOMContentLoaded", () => {
  for (const link of document.querySelectorAll("a[href*='_sources/'][href$='.ipynb']")) {
    link.download = "";
    link.removeAttribute("target");
    if (location.protocol !== "file:") continue;
    // Here a page may neither save nor fetch another file, but it may load a script that holds it.
    link.addEventListener("click", (event) => {
      event.preventDefault();
      const script = document.createElement("script");
      script.src = `${link.href}.js`;
      document.head.append(script);
    });
  }
});
