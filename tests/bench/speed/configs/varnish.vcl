vcl 4.1;

backend origin {
    .host = "@origin@";
    .port = "8080";
}

sub vcl_recv {
    if (req.url ~ "^/dynamic/") {
        return (pass);
    }
}
